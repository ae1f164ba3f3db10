"""Transition kernels, which carry the mass of a scalar distribution from one grid to the next.

The general case sums the transition's density over the nodes. A normal transition has a faster sum, since
that is most of the grid's work on most models.

A filter may be far wider than the process noise, as after a diffuse prior. No grid could then put several
nodes within each width of the noise. Instead the filter's log-density is interpolated on its coarse panels,
and each target gets a rule of its own over the few sources that reach it. That needs a transition that is a
monotone function of the state and of one normal variate.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, is_constant, symbol
from pfcore.distributions import Distribution
from pfcore.distributions.terms import LOG_ROOT_TWO_PI
from pfcore.math import log, maximum, minimum, where
from pfcore.reference.chain import blocks, paired_likelihood
from pfcore.reference.densities import Densities, Draws, spread
from pfcore.reference.grid.panels import Panels, Poles, power_law
from pfcore.reference.quadrature import Rule, legendre, log_sum, roughness, spread_over
from pfcore.reference.structure import depends_on, switches

_CELL: tuple[Value, Value] = symbol("cell:low"), symbol("cell:high")


class Parents(NamedTuple):
    """The points that a step starts from."""

    x: np.ndarray
    log_masses: np.ndarray


class ScalarKernel:
    """The initial law or the transition, as the density of the next state given this one."""

    def __init__(self, densities: Densities, name: str) -> None:
        self.name, self.densities = name, densities
        self.law: Distribution = getattr(densities.laws, name)
        log_density: Value = getattr(densities, name)
        moments = self.law.gaussian()
        self.deterministic = moments is not None and is_constant(moments[1][0][0], 0)
        self._normal = (
            Evaluator([moments[0][0], moments[1][0][0]]) if moments and not densities.paired else None
        )
        self.sampler = Draws(self.law)
        x, to = densities.laws.x, densities.next
        self.source_switches = [s for s in switches([log_density], x) if not depends_on([s], to)]
        self.target_switches = [s for s in switches([log_density], to) if not depends_on([s], x)]
        #: Whether a jump or a kink moves with the state, so that no panel's edge can be put on it.
        self.rough = not self.law.discrete and any(depends_on([s], x) for s in switches([log_density], to))
        self.support = Evaluator(self.law.support())
        self.support_moves = depends_on(self.law.support(), x)
        self._log_density = self._in_cell = Evaluator([log_density])
        if self.rough and self.support_moves:
            self._in_cell = Evaluator([self._cut_by_support(to[0])])

    def _cut_by_support(self, to: Expr) -> Value:
        """Count only the part of a node's cell that lies in the support, for an error of order h^2."""
        start, end = self.law.support()
        low, high = maximum(_CELL[0], start), minimum(_CELL[1], end)
        share = (high - low) / (_CELL[1] - _CELL[0])
        inside = self.law.log_density(where(share < 1, (low + high) / 2, to)) + log(share)
        return where(share > 0, inside, -math.inf)

    def log_density(self, step: int, x: np.ndarray, to: np.ndarray) -> np.ndarray:
        values = self._log_density.value(self.densities.bind(step, [x], [to]))
        return np.broadcast_to(values, np.broadcast_shapes(x.shape, to.shape))

    def draws(self, step: int, x: np.ndarray) -> np.ndarray:
        return self.sampler.at(self.densities.bind(step, [x]), x.shape)[0]

    def reach(self, step: int, x: np.ndarray) -> tuple[float, float]:
        """The least and greatest state that can follow any of x."""
        low, high = self.support(self.densities.bind(step, [x]))
        return float(np.min(low)), float(np.max(high))

    def matrix(self, step: int, x: np.ndarray, targets: np.ndarray, poles: Poles) -> np.ndarray:
        """Log-densities (from, to). The rows of `targets` are the nodes and the two ends of their cells."""
        bindings = self.densities.bind(step, [x[:, None]], targets[:1])
        bindings.update(zip(_CELL, targets[1:], strict=True))
        values = np.broadcast_to(self._in_cell.value(bindings), (len(x), targets.shape[1]))
        if poles.at:
            for pole, reach, inside in zip(*poles, poles.holds(targets[0]), strict=True):
                if inside.any():
                    _, mean = power_law(partial(self.log_density, step, x[:, None]), pole, reach)
                    values = np.where(inside, mean[:, None], values)
        return values

    def predict(self, step: int, sources: Parents, targets: np.ndarray, poles: Poles) -> np.ndarray:
        """Two rows: the log-density at the targets, one step after the sources, and the log-likelihood."""
        densities, values = self.densities, np.empty((2, targets.shape[1]))
        groups = blocks(len(sources.x), targets.shape[1])
        if self._normal is not None:
            mean, variance, _ = np.broadcast_arrays(
                *self._normal(densities.bind(step, [sources.x])), sources.x
            )
            if np.isfinite(mean).all() and variance.min() > 1e-290 and variance.max() < np.inf:
                values[0], groups = (
                    normal_mixture(sources.log_masses, mean, np.sqrt(variance), targets[0]),
                    [],
                )
        for block in groups:
            joint = sources.log_masses[:, None] + self.matrix(step, sources.x, targets[:, block], poles)
            if densities.paired:
                values[1, block] = paired_likelihood(
                    densities, step, sources.x[None], targets[:1, block], joint
                )
            values[0, block] = log_sum(joint, axis=0)
        if not densities.paired:
            values[1] = densities.log_likelihood(step, (), targets[:1])
        return np.where(values < np.inf, values, -np.inf)

    def roughness_from(self, step: int, x: np.ndarray, log_shape: np.ndarray, rule: Rule) -> np.ndarray:
        """Measure the error with which each panel (row of x) integrates exp(log_shape) times a next state's
        density.
        """
        draws = self.draws(step, x)
        if self.rough:
            moved = np.ptp(draws, axis=2).max(axis=0) / spread(draws).min(axis=1)
            return np.fmin((moved / len(rule.nodes)) ** 2 / 12, 1.0)
        to = draws[:, :, len(rule.nodes) // 2, None]
        if self.law.discrete:
            to = np.maximum(np.rint(to), 0.0)
        logs = log_shape + self.log_density(step, x, to)
        if self.densities.paired:
            logs = (
                logs
                + np.broadcast_to(self.densities.log_likelihood(step, [x], [to]), logs.shape) @ rule.detrend
            )
        return roughness(np.exp(logs - logs.max(axis=2, keepdims=True)), rule).max(axis=0)


_NEGLIGIBLE = 45.0  # in the log, beside the largest term of a sum


def normal_mixture(log_masses: np.ndarray, mean: np.ndarray, sd: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The log-density at `to` of a mixture of normal laws. It is fastest if neighbours in `to` are near."""
    peak, scale = log_masses - np.log(sd) - LOG_ROOT_TWO_PI, np.sqrt(0.5) / sd
    groups = blocks(len(mean), len(to))
    starts = [group.start for group in groups]
    below, above = (extreme.reduceat(to, starts)[:, None] - mean for extreme in (np.minimum, np.maximum))
    # Over a block of targets, each term lies between its values at the farthest and the nearest point.
    least = peak - np.square(np.maximum(-below, above) * scale)
    most = peak - np.square(np.maximum(np.maximum(below, -above), 0.0) * scale)
    result = np.empty(len(to))
    for group, kept in zip(groups, most >= least.max(axis=1, keepdims=True) - _NEGLIGIBLE, strict=True):
        terms = to[group, None] - mean[kept]
        terms *= scale[kept]
        np.subtract(peak[kept], np.square(terms, out=terms), out=terms)
        top = terms.max(axis=1, initial=-1e308)
        terms -= top[:, None]
        result[group] = top + np.log(np.exp(np.maximum(terms, -700.0, out=terms), out=terms).sum(axis=1))
    return np.where(result > -1e307, result, -np.inf)


_PIECES = np.array([-12.0, -7, -3.2, 0, 3.2, 7, 12])  # in standard deviations of the noise
_ORDER = 20
_BISECTIONS = 56


def is_invertible(kernel: ScalarKernel, step: int, x: np.ndarray) -> bool:
    """Whether the transition is monotone at these ascending points, whatever its noise."""
    if not kernel.sampler.is_normal_map or kernel.law.discrete or kernel.rough or kernel.densities.paired:
        return False
    moved = kernel.sampler.mapped(kernel.densities.bind(step, [x]), _PIECES[:, None])
    changes = np.diff(np.broadcast_to(moved, (len(_PIECES), len(x))), axis=1)
    return bool((changes > 0).all() or (changes < 0).all())


def interpolation_error(logs: np.ndarray, ends: np.ndarray, rule: Rule) -> np.ndarray:
    """The likely error of each panel's polynomial through these logs: a relative error of the density."""
    at_ends = np.abs(logs @ rule.to_ends - ends).max(axis=1) / 4
    rounding = 1e-12 * (1 + np.abs(logs).max(axis=1))
    errors = np.maximum(np.abs(logs @ rule.highest).sum(axis=-1), at_ends) - rounding
    return np.fmin(np.maximum(errors, 0.0), 1.0)


class Interpolated(NamedTuple):
    """The coarse panels of one step's filter."""

    step: int
    left: np.ndarray
    right: np.ndarray
    #: (degree, panel): the Legendre series of the log of the filter's density, less the log-likelihood.
    series: np.ndarray

    @classmethod
    def of(cls, step: int, panels: Panels, log_predictive: float) -> "Interpolated":
        order = panels.prior.shape[1]
        basis = np.polynomial.legendre.legvander(2 * legendre(order).nodes - 1, order - 1)
        return cls(step, panels.left, panels.right, np.linalg.solve(basis, panels.prior.T - log_predictive))

    def predict(self, kernel: ScalarKernel, to: np.ndarray) -> np.ndarray:
        """The log of these panels' part of the next step's predictive density."""
        step, rule = self.step + 1, legendre(_ORDER)
        cuts = np.sort(self._sources(kernel, to), axis=1)
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        first = np.searchsorted(self.right, low, "right")
        counts = np.maximum(np.searchsorted(self.left, high) - first, 0) * (high > low)
        piece = np.repeat(np.arange(len(low)), counts)
        panel = first[piece] + np.arange(len(piece)) - np.repeat(np.cumsum(counts) - counts, counts)
        left, right, target = self.left[panel], self.right[panel], piece // (len(_PIECES) - 1)
        low, high = np.maximum(low[piece], left), np.minimum(high[piece], right)
        x = spread_over(low, high, rule.nodes)
        inside = (2 * x - (left + right)[:, None]) / (right - left)[:, None]
        logs = (
            np.polynomial.legendre.legval(inside, self.series[:, panel, None], tensor=False)
            + kernel.densities.log_likelihood(self.step, (), [x])
            + kernel.log_density(step, x, to[target, None])
            + np.log((high - low)[:, None] * rule.weights)
        )
        result = np.full(len(to), -np.inf)
        np.logaddexp.at(result, target, log_sum(np.where(logs < np.inf, logs, -np.inf), axis=1))
        return result

    def _sources(self, kernel: ScalarKernel, to: np.ndarray) -> np.ndarray:
        """Return, as (target, piece), the state from which the given noise leads to each target."""

        def moved(x: np.ndarray) -> np.ndarray:
            return kernel.sampler.mapped(kernel.densities.bind(self.step + 1, [x]), _PIECES)

        low, high = (np.full((len(to), len(_PIECES)), end) for end in (self.left[0], self.right[-1]))
        rising = moved(0.25 * low + 0.75 * high) > moved(0.75 * low + 0.25 * high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = (moved(middle) < to[:, None]) == rising
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return high
