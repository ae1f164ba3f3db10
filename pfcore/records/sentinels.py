"""Notice values such as -999, which instruments and archives write where a measurement is missing."""

import re

import numpy as np

from pfcore.inputs.notices import warn

_CUSTOMARY = re.compile(
    r"-?(9{2,}(\.9+)?|9\.9{2,}|9{3,}0|8{3,}|7{3,}|3276[78]|65535|1e\+[23]\d|9\.96921e\+36|3\.40282\de\+38)"
    r"|-9(\.9)?|-2\.147484e\+09|-?9\.9+e\+\d+"
)
_ENOUGH = 8  # distinct values, to tell what is usual in a series


def warn_of_sentinels(values: np.ndarray, name: str, advice: str = "replace it with NaN") -> None:
    for value, count in _sentinels(values[~np.isnan(values)]):
        warn(
            f"{name}: {value:.7g} occurs {'once' if count == 1 else f'{count} times'}, far from the other "
            f"values, and is read as data; if it marks a missing value, {advice}"
        )


def _sentinels(values: np.ndarray) -> list[tuple[float, int]]:
    distinct, counts = np.unique(values, return_counts=True)
    # An archive may use two marks, such as -999 and -888, and one must not hide the other.
    ends = {index for index in (0, 1, len(distinct) - 2, len(distinct) - 1) if 0 <= index < len(distinct)}
    customary = {index for index in ends if _CUSTOMARY.fullmatch(f"{distinct[index]:.7g}")}
    found = []
    for index in sorted(ends):
        value, count = float(distinct[index]), int(counts[index])
        if count == 1 and index not in customary:
            continue
        rest = np.delete(distinct, list(customary | {index}))
        if len(rest) < (2 if index in customary else _ENOUGH):
            continue
        low, high = float(rest[0]), float(rest[-1])
        distance, is_only_negative = max(low - value, value - high), value < 0 <= low
        if index not in customary:
            is_far = distance > 3 * (high - low) or (value == -1 and is_only_negative)
        elif abs(value) < 99 or (value == 99 and count == 1):  # ordinary numbers too
            is_far = len(rest) >= _ENOUGH and (distance > 3 * (high - low) or is_only_negative)
        else:
            is_far = distance > (high - low) / 2 or is_only_negative
        if is_far:
            found.append((value, count))
    return found
