"""Lengths of time as people write and read them: budgets, waiting times and the time left."""

import math
import re
from datetime import timedelta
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
    """The seconds in text such as `90s`, `1.5h` or `1h 30m`. Anything else, even a number, gives None."""
    text = value.lower() if isinstance(value, str) else ""
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text) or any(unit not in _UNITS for _, unit in terms):
        return None
    return sum(float(number) * _UNITS[unit] for number, unit in terms)


def read_duration(value: Any) -> float:
    """The seconds in a budget's text, a number, a timedelta or a clock reading such as `01:30:00`."""
    text = str(value.total_seconds() if isinstance(value, timedelta) else value).strip()
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        text = "{}h {}m {}s".format(*clock.groups())
    if not (seconds := read_budget(f"{text}s" if re.fullmatch(r"[\d.]+", text) else text)):
        raise ValueError(f"must be a positive duration such as 90s, 30m or 2h, not {text:.60}")
    return seconds


def format_budget(seconds: float) -> str:
    """A budget as a study file writes it, rounded up to two digits."""
    unit = "h" if seconds >= 7200 else "m" if seconds >= 120 else "s"
    count = max(seconds / _UNITS[unit], 0.01)
    step = 10.0 ** (math.floor(math.log10(count)) - 1)
    return f"{math.ceil(count / step - 1e-9) * step:.12g}{unit}"


def format_duration(seconds: float) -> str:
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return (
        f"{hours} h {minutes:02} min" if hours else f"{minutes} min {whole:02} s" if minutes else f"{whole} s"
    )
