"""`python -m pfcore`."""

import sys

from pfcore.cli import main

if __name__ == "__main__":
    sys.exit(main())
