"""Write a command's findings to standard output."""

import os
import sys

INTERRUPTED = "Interrupted. What is finished is stored, and the same command resumes."


def show(text: str) -> None:
    """Print, also a name that the terminal cannot encode, and also when the reader has gone."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as with `head`; Python would try to flush again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
