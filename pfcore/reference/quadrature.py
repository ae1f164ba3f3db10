"""Gauss-Legendre panels: their nodes, how well they resolve a function, and where to cut them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_SECTIONS = 64
_MAX_BREAKS = 512


class Rule(NamedTuple):
    """A rule on [0, 1]. Node j lies between cells[j] and cells[j + 1], which are weights[j] apart."""

    nodes: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    highest: np.ndarray  # takes values at the nodes to their two highest Legendre coefficients
    detrend: np.ndarray  # takes their straight line away
    to_ends: np.ndarray  # takes them to their polynomial's values at 0 and 1


@cache
def legendre(order: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    basis = np.polynomial.legendre.legvander(nodes, order - 1) * np.sqrt(2 * np.arange(order) + 1)
    analysis = basis * weights[:, None] / 2
    cells = np.append(0.0, np.cumsum(weights / 2))
    detrend = np.eye(order) - analysis[:, :2] @ basis[:, :2].T
    ends = np.polynomial.legendre.legvander([-1.0, 1.0], order - 1) * np.sqrt(2 * np.arange(order) + 1)
    return Rule((nodes + 1) / 2, weights / 2, cells, analysis[:, -2:], detrend, analysis @ ends.T)


def spread_over(left: np.ndarray, right: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points of [0, 1] into each interval, and return them as (interval, point)."""
    return left[:, None] + (right - left)[:, None] * points


def roughness(values: np.ndarray, rule: Rule) -> np.ndarray:
    """The rule's likely relative error, from 0 to 1, on values at its nodes along the last axis.

    The rule is exact to twice the degree that its nodes can show, hence the square.
    """
    with np.errstate(all="ignore"):
        share = np.abs(values @ rule.highest).sum(axis=-1) / (np.abs(values) @ rule.weights + 1e-300)
    return np.fmin(share, 1.0) ** 2


def log_sum(logs: np.ndarray, axis: int | None = None) -> Any:
    """Return log(sum(exp(logs))). SciPy's version takes ten times as long on the small arrays of one step."""
    top = logs.max(axis=axis, keepdims=True)
    # Subnormal results make exp slow, and are lost in the sum anyway.
    shifted = np.maximum(logs - np.where(top > -np.inf, top, 0.0), -700.0)
    return np.log(np.exp(shifted, out=shifted).sum(axis=axis)) + top.squeeze(axis)


def find_breaks(
    switches_at: Callable[[np.ndarray], Sequence[Any]], edges: np.ndarray, scan: int
) -> np.ndarray:
    """The points at which a switch changes, from `scan` steps between each two edges, to full precision."""
    left, right, sections = edges[:-1], edges[1:], scan
    for _ in range(9):
        points = spread_over(left, right, np.linspace(0, 1, sections + 1))
        points[:, -1] = right
        changed = np.zeros((len(left), sections), bool)
        for switch in switches_at(points):
            changed |= np.abs(np.diff(switch, axis=1)) > 0
        left, right = points[:, :-1][changed][:_MAX_BREAKS], points[:, 1:][changed][:_MAX_BREAKS]
        if not len(left):
            break
        sections = _SECTIONS
    return np.where((left <= 0) & (right >= 0), 0.0, right)


def with_breaks(edges: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """The edges and the breaks in order, without the slivers that a break found twice would leave."""
    merged = np.union1d(edges, breaks)
    return merged[np.append(True, np.diff(merged) > 1e-14 * np.abs(merged[1:]))]
