"""Functions for models. Each works on numbers and arrays, and compiles to vector code in a filter."""

from collections.abc import Sequence
from math import e, inf, nan, pi
from typing import Any

import numpy as np

from pfcore.dispatch import Value, apply, find_symbolic, take

__all__ = [
    "atan",
    "atan2",
    "cos",
    "e",
    "erf",
    "exp",
    "floor",
    "inf",
    "interpolate",
    "isnan",
    "lgamma",
    "log",
    "log1p",
    "maximum",
    "minimum",
    "nan",
    "pi",
    "sin",
    "sqrt",
    "tan",
    "tanh",
    "where",
]

atan = np.arctan
atan2 = np.arctan2
cos = np.cos
exp = np.exp
floor = np.floor
isnan = np.isnan
log = np.log
log1p = np.log1p
maximum = np.maximum
minimum = np.minimum
sin = np.sin
sqrt = np.sqrt
tan = np.tan
tanh = np.tanh


def erf(x: Value) -> Value:
    """The error function.

    Parameters
    ----------
    x : float or array

    Returns
    -------
    float or array
        Between -1 and 1.

    Examples
    --------
    >>> round(erf(1.0), 4)
    0.8427
    """
    return apply("erf", x)


def lgamma(x: Value) -> Value:
    """The log of the absolute value of the gamma function.

    Parameters
    ----------
    x : float or array

    Returns
    -------
    float or array
        For a whole x, the log of (x - 1)!.

    Examples
    --------
    >>> round(lgamma(4.0), 4)
    1.7918
    """
    return apply("lgamma", x)


def where(condition: Value, yes: Value, no: Value) -> Value:
    """`yes if condition else no`, element by element. Both are computed.

    Parameters
    ----------
    condition : bool or array
    yes, no : float or array

    Returns
    -------
    float or array

    Examples
    --------
    >>> where(2 > 1, 10.0, 20.0)
    10.0
    """
    if type(condition) is bool and type(yes) is float and type(no) is float:
        return yes if condition else no
    return apply("where", condition, yes, no)


_MAX_AXES = 3
_EVEN = 1e-12
"""An axis whose points lie within this share of a cell of even spacing needs no search."""


def interpolate(axes: Any, values: Any, point: Any) -> Value:
    """Interpolate linearly along each axis of a table. Beyond an edge, the value at the edge holds.

    Parameters
    ----------
    axes : sequence of 1 to 3 vectors
        The coordinates of the grid. Each rises or falls throughout, evenly or not. One may be given bare.
    values : array
        `values[i, j]` is the value at `(axes[0][i], axes[1][j])`. A cell with a NaN corner gives NaN.
    point : sequence of float
        One coordinate for each axis. They may be arrays that broadcast, and one may be given bare.

    Returns
    -------
    float or array
        The value at the point.

    Examples
    --------
    >>> interpolate(([0, 10], [0, 1, 4]), [[0, 1, 4], [10, 11, 14]], (5, 2.5))
    7.5
    >>> interpolate([0, 1], [10, 20], 7)
    20.0
    """
    grids, table = _checked(axes, values)
    coordinates = _coordinates(point, len(grids))
    corner, shares, strides = 0.0, [], []
    for k, (grid, coordinate) in enumerate(zip(grids, coordinates, strict=True)):
        cell, share = _located(grid, coordinate) if grid[0] < grid[-1] else _located(-grid, -coordinate)
        shares.append(share)
        strides.append(float(np.prod(table.shape[k + 1 :])))
        corner = corner + cell * strides[k]
    # On symbols the corners' lookups share one immutable copy of the table.
    flat = table.reshape(-1) if find_symbolic(corner) is None else np.frombuffer(table.tobytes())

    def along(k: int, offset: float) -> Value:
        if k == len(grids):
            return take(flat, corner + offset)
        low, high = along(k + 1, offset), along(k + 1, offset + strides[k])
        return low * (1 - shares[k]) + high * shares[k]

    return along(0, 0.0)


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        if find_symbolic(value) is None:
            raise ValueError(f"interpolate's {name} must be a full array of numbers") from None
        raise ValueError(f"interpolate's {name} cannot depend on the state or the time") from None


def _checked(axes: Any, values: Any) -> tuple[list[np.ndarray], np.ndarray]:
    nested = len(axes) and np.ndim(next(iter(axes)))
    grids = [_numbers(axis, "axes") for axis in (axes if nested else [axes])]
    if len(grids) > _MAX_AXES:
        raise ValueError(f"interpolate takes 1 to {_MAX_AXES} axes, not {len(grids)}")
    for k, grid in enumerate(grids):
        if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
            raise ValueError(f"interpolate's axis {k} must be a vector of two or more finite numbers")
        if not ((grid[1:] > grid[:-1]).all() or (grid[1:] < grid[:-1]).all()):
            raise ValueError(f"interpolate's axis {k} must rise or fall throughout, without repeats")
    table, shape = _numbers(values, "values"), tuple(map(len, grids))
    if table.shape != shape:
        raise ValueError(f"interpolate's values have shape {table.shape}, but its axes have lengths {shape}")
    return grids, table


def _coordinates(point: Any, count: int) -> Sequence[Value]:
    is_sequence = isinstance(point, list | tuple) or getattr(point, "ndim", 0) > 0
    if count == 1 and not (is_sequence and len(point) == 1):
        return [np.asarray(point) if isinstance(point, list | tuple) else point]
    if not is_sequence or len(point) != count:
        given = len(point) if is_sequence else 1
        raise ValueError(f"interpolate's point must have {count} coordinates, one for each axis, not {given}")
    return [np.asarray(item) if isinstance(item, list | tuple) else item for item in point]


def _located(grid: np.ndarray, coordinate: Value) -> tuple[Value, Value]:
    """The cell of a rising grid that holds the coordinate, and the share of that cell which lies below it."""
    first, last, cells = float(grid[0]), float(grid[-1]), len(grid) - 1
    held, width = apply("minimum", apply("maximum", coordinate, first), last), (last - first) / cells
    if abs(grid - (first + width * np.arange(cells + 1))).max() <= _EVEN * width:
        position = (held - first) / width
        cell = apply("minimum", apply("floor", position), cells - 1.0)
        return cell, position - cell
    if find_symbolic(held) is None:
        cell = np.searchsorted(grid[1:-1], held, side="right")
    else:
        cell, edges = 0.0, np.append(grid[:-1], np.inf)
        for power in reversed(range((cells - 1).bit_length())):
            further = cell + 2.0**power
            cell = apply("where", take(edges, further) <= held, further, cell)
    return cell, (held - take(grid, cell)) / take(np.diff(grid), cell)
