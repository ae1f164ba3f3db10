"""`python -m pfcore`."""

import sys

from pfcore.cli import command

if __name__ == "__main__":
    sys.exit(command())
