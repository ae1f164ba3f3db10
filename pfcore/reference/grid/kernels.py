"""How a scalar law carries mass from one grid to the next."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, Value, is_constant, symbol
from pfcore.distributions import Distribution
from pfcore.math import log, maximum, minimum, where
from pfcore.reference.chain.filtering import blocks, paired_likelihood
from pfcore.reference.densities import Densities
from pfcore.reference.draws import Draws, spread
from pfcore.reference.grid.normal_sums import normal_mixture
from pfcore.reference.grid.poles import Poles, power_law
from pfcore.reference.quadrature import Rule, log_sum, roughness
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
        """A node's cell counts for as much of it as lies in the support: an error of order h^2, not h."""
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
        """How badly each panel (row of x) integrates exp(log_shape) times the density of a next state."""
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
