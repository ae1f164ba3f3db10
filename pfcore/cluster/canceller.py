"""A program that cancels a run's jobs when the run ends, however it ends.

    python -I canceller.py CANCEL_COMMAND...

It reads lines: `+ID` for a job that was submitted, `?ID` for one that seems to have ended, `-ID` for one that
was cancelled, and `!PATH` for a file with the run's keys. Its input closes when the driver ends, even after
`kill -9`. It then removes the files and cancels the remaining jobs. It imports only the standard library, so
it starts at once and takes little memory.
"""

import os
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


def main(command: list[str]) -> None:
    marks = {os.fsdecode(line[1:-1]): chr(line[0]) for line in sys.stdin.buffer}
    # The keys go first, so that a job that cannot be cancelled stops as soon as it starts.
    for file in (name for name, mark in marks.items() if mark == "!"):
        with suppress(OSError):
            Path(file).unlink()
    ids, failed = [name for name, mark in marks.items() if mark in "+?"], []
    for start in range(0, len(ids), _IDS_PER_CALL):
        # Some systems stop at the first job that has already ended.
        if not _cancel(command, some := ids[start : start + _IDS_PER_CALL]):
            failed += [each for each in some if not _cancel(command, [each]) and marks[each] == "+"]
    if failed:
        print(
            f"`{command[0]}` failed for these jobs, which may have ended: {' '.join(failed)}", file=sys.stderr
        )


if __name__ == "__main__":
    main(sys.argv[1:])
