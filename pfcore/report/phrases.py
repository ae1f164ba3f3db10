"""Numbers, names and lists as a reader meets them."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import yaml

_SUPERSCRIPTS = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
ABSENT = "n/a"


def number(value: Any, digits: int = 3) -> str:
    """To a few significant digits, with an exponent only for the very large and the very small."""
    value = float(value)
    if not math.isfinite(value):
        return ABSENT if math.isnan(value) else str(value)
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0 or 1e-3 <= abs(rounded) < 1e5:
        return f"{rounded + 0:g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def fixed(value: Any) -> str:
    """With two decimals, as for a slope or a log-likelihood."""
    return f"{float(value):z.2f}" if math.isfinite(value) else ABSENT


def whole(value: Any) -> str:
    """A count, which a summary may hold as a float."""
    return f"{float(value):.0f}" if abs(value) < 1e10 else number(value)


def instant(value: Any) -> str:
    return f"{float(value):.10g}"


def percent(value: Any) -> str:
    if not math.isfinite(value):
        return ABSENT
    return f"{number(100 * float(value), 3 if value > 0.99 else 2)}%"


def duration(seconds: Any) -> str:
    """To two digits, in the unit that suits it."""
    units = {"h": 3600, "min": 60, "s": 1, "ms": 1e-3}
    unit = next((unit for unit, size in units.items() if seconds >= size * (2 if size > 1 else 1)), "ms")
    return f"{number(seconds / units[unit], 2)} {unit}" if math.isfinite(seconds) else ABSENT


def with_interval(point: Any, name: str, shown: Any = number) -> str:
    """`name` of a table's row, or of a selection that has no dimensions left, with its 95% interval."""
    value, low, high = (float(point[name + end]) for end in ("", "_low", "_high"))
    if math.isnan(value) or math.isnan(low):
        return shown(value)
    if shown is number and 1e-6 * abs(value) < high - low < 0.03 * abs(value):
        # Enough digits to tell the ends apart.
        shown = partial(number, digits=2 + math.ceil(math.log10(abs(value) / (high - low))))
    return f"{shown(value)} ({shown(low)} to {shown(high)})"


def with_se(point: Any, name: str) -> str:
    value, se = float(point[name]), float(point[f"{name}_se"])
    if not (math.isfinite(se) and se > 0):
        return number(value)
    is_plain = "e" not in number(value) and 1e-6 < se < 1e-3  # an exponent on one side alone is hard to read
    return f"{number(value)} ± {f'{se:.{1 - math.floor(math.log10(se))}f}' if is_plain else number(se, 2)}"


def one_line(text: Any, width: int = 10**6) -> str:
    """A user's text without line breaks or control characters. If too long, it loses its middle."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return line if len(line) <= width else f"{line[: width // 2]}…{line[-((width - 1) // 2) :]}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def quoted(name: Any) -> str:
    return f'"{one_line(name)}"'


def listed(items: Iterable[Any], limit: int = 8) -> str:
    """As in a sentence: "a, b and c"."""
    texts = [str(item) for item in items]
    if len(texts) > limit:
        texts = [*texts[: limit - 1], f"{len(texts) - limit + 1} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def counted(count: Any, noun: str) -> str:
    return f"{int(count)} {noun}{'' if count == 1 else 's'}"


def stretches(ladder: Sequence[int], chosen: Iterable[bool]) -> str:
    """The chosen particle counts, with three or more neighbours on the ladder written as a range."""
    runs: list[list[int]] = [[]]
    for n_particles, is_chosen in zip(ladder, chosen, strict=True):
        if is_chosen:
            runs[-1].append(n_particles)
        else:
            runs.append([])
    return listed(text for run in runs for text in ([f"{run[0]} to {run[-1]}"] if len(run) > 2 else run))


def raised(power: Any) -> str:
    """An exponent, to follow its base."""
    if power == 1:
        return ""
    return f"{power:.0f}".translate(_SUPERSCRIPTS) if float(power).is_integer() else f"^{power:g}"


def moment_name(order: Any) -> str:
    return f"E|error|{raised(order)}"


def constant_name(order: Any) -> str:
    """The moment over the theory's power of N."""
    return f"{'√N' if order == 1 else 'N' + raised(order / 2)} {moment_name(order)}"


def marginalisable(components: Sequence[str]) -> str:
    """The sentence that `pfcore plan` and the report have for a model that could be marginalised."""
    return (
        f"The model is linear and Gaussian in {listed(components, 4)}, given any other components, so the "
        "filter option marginalise: auto could give each particle a Kalman filter for that part."
    )


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False)


def particle_count(value: float) -> str:
    """An estimated N, without false precision."""
    return whole(float(f"{value:.3g}"))


def as_yaml(keys: Mapping[str, Any]) -> str:
    """Keys as they stand in a study file: each on a line of its own."""
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 100}
    return "".join(
        yaml.safe_dump(
            {key: value}, default_flow_style=None if isinstance(value, dict | list) else False, **style
        )
        for key, value in keys.items()
    )
