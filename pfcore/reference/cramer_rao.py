"""The posterior Cramér-Rao bound of Tichavský, Muravchik and Nehorai (1998).

For x' = f(x) + N(0, Q) and y = h(x) + N(0, R), with Jacobians F and H, no estimate of the state has a
smaller error covariance than P, where at each step

    P <- E[F] (P^-1 + E[(F - E[F])' Q^-1 (F - E[F])])^-1 E[F]' + Q,      P <- (P^-1 + E[H' R^-1 H])^-1.

This is their recursion for the information matrix, rearranged so that P and Q may be singular. On a linear
model it is Kalman's recursion. The expectations are over paths drawn from the model.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pfcore.backends.faults import during
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.compiler.algebra import jacobian
from pfcore.compiler.functionals import Functional
from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.graph import Expr, Value, in_order, substitute, symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.dispatch import is_constant
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference.structure import affine_rows, depends_on

_MOST_PATHS, _MOST_VALUES, _MOST_COMPONENTS = 8192, 2**22, 128
_LEAST_VARIANCE = 1e-12  # stands in for a noise variance of zero, relative to the other components'
_CHECKED_ROWS, _SEGMENTS, _BISECTIONS = 16, 256, 40


class _NoBound(Exception):
    """The bound does not hold for this model. The message says why."""


def cramer_rao_bound(
    model: LoadedModel, blank: Record, functionals: Sequence[Functional], seed: int
) -> tuple[np.ndarray, str]:
    """Return the lowest RMS error that any filter can have, by time and functional, and a sentence about it.

    It is NaN for a functional that is not linear, and throughout if the bound does not hold for the model.
    """
    try:
        with during("computing the Cramér-Rao bound"), np.errstate(all="ignore"):
            return _bound(model, blank, np.array([_gradient(each) for each in functionals]), seed)
    except (_NoBound, PfcoreError, np.linalg.LinAlgError) as problem:
        unknown = np.full((len(blank.report_times), len(functionals)), np.nan)
        return unknown, f"There is no Cramér-Rao bound: {str(problem).splitlines()[0].rstrip('.')}."


def _gradient(functional: Functional) -> list[Value]:
    rows = affine_rows(unrolled([functional.expr]), functional.x)
    return [math.nan] * len(functional.x) if rows is None else rows[0][:-1]


def _bound(model: LoadedModel, blank: Record, gradients: np.ndarray, seed: int) -> tuple[np.ndarray, str]:
    if model.traced is None or model.is_diffusion:
        raise _NoBound(
            f"the model {'is a diffusion' if model.is_diffusion else 'runs as Python, not as formulas'}"
        )
    if model.provides("x_previous"):
        raise _NoBound("the observation reads x_previous")
    if (size := max(model.dimension, blank.channels)) > _MOST_COMPONENTS:
        raise _NoBound(f"it is computed for at most {_MOST_COMPONENTS} components")
    space, rng = model.on(blank), generator(Use.PROBE, seed)
    transition, observation = (_Additive(space, name) for name in ("transition", "observation"))
    paths = min(_MOST_PATHS, _MOST_VALUES // size**2)
    x, sentence = space.initial(paths, rng), f"The Cramér-Rao bound averages over {paths} paths of the model."
    try:
        covariance = _Additive(space, "initial").noise(x, 0)
    except _NoBound:
        # To know x_0 can only help a filter, so this is still a lower bound.
        covariance = np.zeros((model.dimension,) * 2)
        sentence += (
            " It takes x_0 as known, because its law is not normal, so the bound is loose at early times."
        )
    variances = np.empty((len(blank), len(gradients)))
    for row in range(len(blank)):
        checks = row % math.ceil(len(blank) / _CHECKED_ROWS) == 0 or row == len(blank) - 1
        if space.rows.t[row] > 0:
            slopes, noise = transition.slopes(x, row, checks), transition.noise(x, row)
            mean = slopes.mean(axis=0)
            covariance = mean @ _informed(covariance, slopes - mean, noise) @ mean.T + noise
            x = space.transition(x, row, rng)
        covariance = _informed(covariance, observation.slopes(x, row, checks), observation.noise(x, row))
        variances[row] = np.einsum("fi,ij,fj->f", gradients, covariance, gradients)
    return np.sqrt(np.maximum(variances, 0)), sentence


def _informed(covariance: np.ndarray, slopes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(covariance^-1 + E[slopes' noise^-1 slopes])^-1, without inverting either matrix."""
    if not np.isfinite(slopes).all():
        raise _NoBound("the model's derivatives are not finite on every path")
    scale = np.sqrt(np.diag(noise))
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    variances, axes = np.linalg.eigh(noise / np.outer(scale, scale))
    whitening = (axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))).T / scale
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    safe = np.where(spread > 0, spread, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(safe, safe))
    root = spread[:, None] * axes * np.sqrt(np.maximum(variances, 0))
    whitened = (whitening @ slopes @ root).reshape(-1, len(root)) / math.sqrt(len(slopes))
    # The triangle of this stack is a root of I + whitened' whitened, and loses half as many digits.
    triangle: Any = np.linalg.qr(np.vstack([whitened, np.eye(len(root))]), mode="r")
    informed = np.linalg.solve(triangle.T, root.T)
    return informed.T @ informed


class _Additive:
    """A model's method, written as a mean plus normal noise whose covariance does not depend on the state."""

    def __init__(self, space: Any, name: str) -> None:
        self._space, self._name, traced = space, name, space.traced
        law = getattr(traced, name)
        if (moments := law.gaussian() or _moments_of_draw(law, name == "observation")) is None:
            raise _NoBound(f"the noise of the {name} is not additive and normal")
        self._means, self._noise = unrolled(moments[0]), [item for row in moments[1] for item in row]
        if depends_on(self._noise, traced.x):
            raise _NoBound(f"the variance of the {name} depends on the state")
        if depends_on([*self._means, *self._noise], symbols("y_previous", traced.channels)):
            raise _NoBound(f"the {name} reads y_previous")
        linear = affine_rows(self._means, traced.x)
        self._is_linear = linear is not None
        slopes = jacobian(self._means, traced.x) if linear is None else [row[:-1] for row in linear]
        self._slopes = slopes and [item for row in slopes for item in row]

    def _at(self, use: str, values: Sequence[Value], x: np.ndarray, row: int) -> np.ndarray:
        return self._space.expressions(self._name, f"bound {use}", values, x, row)

    def noise(self, x: np.ndarray, row: int) -> np.ndarray:
        return self._at("noise", self._noise, x[:, :1], row).reshape(len(self._means), -1)

    def slopes(self, x: np.ndarray, row: int, checks: bool) -> np.ndarray:
        """The Jacobians (path, output, component). A linear mean needs one path."""
        if checks and not self._is_linear:
            self._refuse_jumps(x, row)
        if self._slopes:
            values = self._at("slopes", self._slopes, x[:, :1] if self._is_linear else x, row)
            slopes = values.T.reshape(-1, len(self._means), len(x))
            # So that the mean of equal slopes leaves no rounding error to be divided by a zero variance.
            return slopes[:1] if (slopes == slopes[0]).all() else slopes
        columns = []
        for step in np.diag(1e-5 * x.std(axis=1) + 1e-8 * (np.abs(x).mean(axis=1) + 1e-3)):
            above, below = (self._at("mean", self._means, x + sign * step[:, None], row) for sign in (1, -1))
            columns.append(_without_turns(above - below) / (2 * step.sum()))
        return np.array(columns).T

    def _refuse_jumps(self, x: np.ndarray, row: int) -> None:
        """A jump carries information that no derivative shows. Bisection between paths closes in on one."""
        left, right = x[:, : _SEGMENTS // 2], x[:, _SEGMENTS // 2 : _SEGMENTS]
        at_left, at_right = (self._at("mean", self._means, end, row) for end in (left, right))
        scale = (
            at_left.std(axis=1, keepdims=True) + 1e-6 * np.abs(at_left).max(axis=1, keepdims=True) + 1e-300
        )

        def change(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return (np.abs(_without_turns(one - other)) / scale).max(axis=0)

        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            at_middle = self._at("mean", self._means, middle, row)
            is_left = change(at_left, at_middle) > change(at_middle, at_right)
            left, at_left = np.where(is_left, left, middle), np.where(is_left, at_left, at_middle)
            right, at_right = np.where(is_left, middle, right), np.where(is_left, at_middle, at_right)
        if (change(at_left, at_right) > 1e-4).any():
            raise _NoBound(f"the mean of the {self._name} jumps as the state changes")


def _without_turns(differences: np.ndarray) -> np.ndarray:
    """An angle that passes from pi to -pi has not moved."""
    is_turn = np.abs(np.abs(differences) - math.tau) < 1e-2
    return differences - is_turn * np.sign(differences) * math.tau


def _unwrapped(value: Value) -> Value:
    """Return an angle as it was before wrapping. Observing that can only help, so the bound still holds."""
    if isinstance(value, Expr) and value.op == "subtract" and isinstance(turns := value.args[1], Expr):
        is_whole_turns = turns.op == "multiply" and any(is_constant(arg, math.tau) for arg in turns.args)
        if is_whole_turns and not isinstance(substitute([turns], {value.args[0]: 0.0})[0], Expr):
            return value.args[0]
    return value


def _moments_of_draw(law: Any, may_wrap: bool) -> tuple[list[Value], list[list[Value]]] | None:
    """The mean and covariance of a draw that only adds normal draws; None for any other."""
    try:
        values = unrolled(SymbolicNoise().draw(law)[0])
    except NotImplementedError:
        return None
    values = list(map(_unwrapped, values)) if may_wrap else values
    variates = {expr: str(expr.data).partition(":")[0] for expr in in_order(values) if expr.op == "symbol"}
    normals: list[Expr] = [expr for expr, kind in variates.items() if kind == "normal"]
    if "uniform" in variates.values() or (rows := affine_rows(values, normals)) is None:
        return None
    covariance = [
        [sum(a * b for a, b in zip(one[:-1], other[:-1], strict=True)) for other in rows] for one in rows
    ]
    return [row[-1] for row in rows], covariance
