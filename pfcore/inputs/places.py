"""Say where in a study an error arose."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pfcore.errors import ModelError, PfcoreError

_MAX_LINES = 12
_KEY = re.compile(r"\w[\w.]*: ")


@contextmanager
def located(place: str, *, is_key: bool = False) -> Iterator[None]:
    """Put `place` before each problem raised inside. An indented line continues the problem above it.

    If `place` is a key of the study, a problem that begins with a key below it gets one dotted name.
    """
    try:
        yield
    except PfcoreError as error:
        lines = str(error).splitlines()
        if len(lines) > _MAX_LINES:
            lines[_MAX_LINES - 1 :] = [f"  and {len(lines) - _MAX_LINES + 1} more"]
        # A ModelError begins with Class.method, which is no key.
        has_keys = is_key and not isinstance(error, ModelError)
        for index, line in enumerate(lines):
            if place and not line.startswith(" "):
                lines[index] = place + ("." if has_keys and _KEY.match(line) else ": ") + line
        error.args = ("\n".join(lines),)
        raise error from None
