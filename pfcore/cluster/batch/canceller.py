"""A program that cancels a run's jobs when the run ends, however it ends.

    python -I canceller.py CANCEL_COMMAND [FILE...]

It reads `+ID` for a job that was submitted and `-ID` for one that is gone. Its input closes when the driver
ends, also after `kill -9`. It then cancels the remaining jobs and removes the files, which hold the run's
keys. It imports only the standard library, so it starts at once and takes little memory.
"""

import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_IDS_PER_CALL = 200
_SECONDS_PER_CALL = 60


def _cancel(command: list[str], ids: list[str]) -> bool:
    try:
        subprocess.run([*command, *ids], capture_output=True, timeout=_SECONDS_PER_CALL, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return True


def main(command: str, *files: str) -> None:
    jobs: set[str] = set()
    for line in sys.stdin:
        (jobs.add if line[0] == "+" else jobs.discard)(line[1:].strip())
    for file in files:  # first, so that a job that cannot be cancelled stops as soon as it starts
        with suppress(OSError):
            Path(file).unlink()
    words, ids, failed = shlex.split(command), sorted(jobs), []
    for start in range(0, len(ids), _IDS_PER_CALL):
        # Some systems stop at the first job that has already ended.
        if not _cancel(words, some := ids[start : start + _IDS_PER_CALL]):
            failed += [each for each in some if not _cancel(words, [each])]
    if failed:
        print(
            f"`{words[0]}` failed for these jobs, which may have ended: {' '.join(failed)}", file=sys.stderr
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
