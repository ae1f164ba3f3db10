"""Graphs against numbers from plain Python, with allowance for rounding and for nothing else."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, symbol
from pfcore.compiler.tracing.noise import Recipe
from pfcore.compiler.tracing.replay import Tape, replayed
from pfcore.dispatch import Value

_NUDGES = (1 + 1e-13, 1 - 1e-13)
_TAPE_START = symbol("tape:0")


class Difference(NamedTuple):
    point: int
    compiled: float
    python: float


def table(values: Sequence[Value], bindings: Mapping[Expr, Any], n: int) -> np.ndarray:
    """(value, point)."""
    results = np.empty((len(values), n))
    for place, result in zip(results, Evaluator(values)(bindings), strict=True):
        place[:] = result
    return results


def nudged(values: np.ndarray, factor: float) -> np.ndarray:
    """Whole numbers are exact, and stay."""
    return np.where(values % 1 == 0, values, values * factor)


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(same, 0.0, np.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf))


def first_difference(
    compute: Callable[[float], np.ndarray], expected: np.ndarray, compared: Any = True
) -> Difference | None:
    """`compute` gives (value, point), with its inputs nudged by a factor.

    A value that moves as much under a nudge in the last digits lies at a jump, or comes from chaos or from
    cancellation. There two correct programs may differ.
    """
    found = compute(1.0)
    excess = _gap(found, expected) - (1e-7 * np.nan_to_num(abs(expected), posinf=0.0) + 1e-13)
    if (wrong := (excess > 0) & compared).any():
        for factor in _NUDGES:
            wrong &= excess > 100 * _gap(found, compute(factor))
    for point, k in np.argwhere(wrong.T):
        return Difference(int(point), found[k, point], expected[k, point])
    return None


def graph_difference(
    values: Sequence[Value], bindings: Mapping[Expr, Any], expected: np.ndarray, compared: Any = True
) -> Difference | None:
    def compute(factor: float) -> np.ndarray:
        at = bindings if factor == 1 else {name: nudged(value, factor) for name, value in bindings.items()}
        return table(values, at, expected.shape[1])

    return first_difference(compute, expected, compared)


def draw_difference(
    recipe: Recipe, bindings: Mapping[Expr, Any], tape: Tape, drawn: Sequence[tuple[int, Sequence[float]]]
) -> Difference | None:
    """`drawn` holds, for each point, where its variates start on the tape and what Python made of them."""
    starts, entries = np.array([start for start, _ in drawn], float), np.array(tape.entries, float)

    def compute(factor: float) -> np.ndarray:
        (code, *values), _ = replayed(
            [recipe.failure[0], *recipe.values], recipe.draws, nudged(entries, factor), _TAPE_START
        )
        at = {name: nudged(value, factor) for name, value in bindings.items()} | {_TAPE_START: starts}
        results = table([code, *values], at, len(starts))
        return np.where(results[0] == 0, results[1:], np.nan)

    return first_difference(compute, np.array([values for _, values in drawn], float).T)
