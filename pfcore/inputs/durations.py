"""A budget of CPU time, as a study file writes it."""

import math
import re
from typing import Any

_UNITS = {
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_TERM = re.compile(r"\s*(\d{1,12}(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*", re.ASCII)


def read_budget(value: Any) -> float | None:
    """The seconds in `90s`, `1.5h` or `1h 30m`; None if it is no such text. A bare number has no unit."""
    text = value.lower() if isinstance(value, str) else ""
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text) or any(unit not in _UNITS for _, unit in terms):
        return None
    return sum(float(number) * _UNITS[unit] for number, unit in terms)


def format_budget(seconds: float) -> str:
    """As a study file takes it, rounded up to two digits."""
    unit = "h" if seconds >= 7200 else "m" if seconds >= 120 else "s"
    count = max(seconds / _UNITS[unit], 0.01)
    step = 10.0 ** (math.floor(math.log10(count)) - 1)
    return f"{math.ceil(count / step - 1e-9) * step:.12g}{unit}"
