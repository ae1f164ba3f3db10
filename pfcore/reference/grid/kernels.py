"""How a scalar law carries mass from one grid to the next."""

import math
from typing import Any

import numpy as np

from pfcore.compiler.tracing.graph import Expr, Value, evaluate, is_constant, symbol
from pfcore.distributions import Distribution
from pfcore.math import log, maximum, minimum, where
from pfcore.reference.densities import Densities, Draws
from pfcore.reference.quadrature import Rule, log_sum, roughness
from pfcore.reference.structure import depends_on, switches

_CELL: tuple[Value, Value] = symbol("cell:low"), symbol("cell:high")
_BLOCK = 2**15  # pairs of points at a time, so that the temporaries stay in cache


class Kernel:
    """The initial law or the transition, as the density of the next state given this one."""

    def __init__(self, densities: Densities, name: str) -> None:
        self.name, self.densities = name, densities
        self.law: Distribution = getattr(densities.laws, name)
        self.log_density: Value = getattr(densities, name)
        moments = self.law.gaussian()
        self.deterministic = moments is not None and is_constant(moments[1][0][0], 0)
        self._draws = Draws(self.law)
        x, to = densities.laws.x, densities.next
        self.source_switches = [s for s in switches([self.log_density], x) if not depends_on([s], to)]
        self.target_switches = [s for s in switches([self.log_density], to) if not depends_on([s], x)]
        #: Whether a jump or a kink moves with the state, so that no panel's edge can be put on it.
        self.rough = not self.law.discrete and any(
            depends_on([s], x) for s in switches([self.log_density], to)
        )
        self._in_cell = self.log_density
        if self.rough and depends_on(self.law.support(), x):
            self._in_cell = self._cut_by_support(to[0])

    def _cut_by_support(self, to: Expr) -> Value:
        """A node's cell counts for as much of it as lies in the support: an error of order h^2, not h."""
        start, end = self.law.support()
        low, high = maximum(_CELL[0], start), minimum(_CELL[1], end)
        share = (high - low) / (_CELL[1] - _CELL[0])
        inside = self.law.log_density(where(share < 1, (low + high) / 2, to)) + log(share)
        return where(share > 0, inside, -math.inf)

    def _at(self, value: Value, x: Any, t: int, to: Any = 0.0) -> Any:
        return evaluate([value], self.densities.bind([x], t, to=[to]))[0]

    def draws(self, x: np.ndarray, t: int) -> np.ndarray:
        return self._draws.at(self.densities.bind([x], t), x.shape)[0]

    def reach(self, x: np.ndarray, t: int) -> tuple[float, float]:
        """The least and greatest state that can follow any of x."""
        low, high = (self._at(end, x, t) for end in self.law.support())
        return float(np.min(low)), float(np.max(high))

    def matrix(self, x: np.ndarray, t: int, targets: np.ndarray) -> np.ndarray:
        """Log-densities (from, to). The rows of `targets` are the nodes and the two ends of their cells."""
        bindings = self.densities.bind([x[:, None]], t, to=targets[:1]) | dict(
            zip(_CELL, targets[1:], strict=True)
        )
        return np.broadcast_to(evaluate([self._in_cell], bindings)[0], (len(x), targets.shape[1]))

    def blocks(self, sources: int, targets: int) -> list[slice]:
        size = max(_BLOCK // sources, 32)
        return [slice(start, start + size) for start in range(0, targets, size)]

    def predict(self, x: np.ndarray, log_masses: np.ndarray, t: int, targets: np.ndarray) -> np.ndarray:
        """The log-density at the targets, one step after these masses."""
        parts = (self.matrix(x, t, targets[:, block]) for block in self.blocks(len(x), targets.shape[1]))
        return np.concatenate([log_sum(log_masses[:, None] + part, axis=0) for part in parts])

    def roughness_from(self, x: np.ndarray, log_shape: np.ndarray, t: int, rule: Rule) -> np.ndarray:
        """How badly each panel (row of x) integrates exp(log_shape) times the density of a next state."""
        draws = self.draws(x, t)
        if self.rough:
            moved = np.ptp(draws, axis=2).max(axis=0) / np.ptp(draws, axis=0).min(axis=1)
            return np.fmin((moved / len(rule.nodes)) ** 2 / 12, 1.0)
        to = draws[:, :, len(rule.nodes) // 2, None]
        if self.law.discrete:
            to = np.maximum(np.rint(to), 0.0)
        logs = np.broadcast_to(log_shape + self._at(self.log_density, x, t, to), draws.shape)
        return roughness(np.exp(logs - logs.max(axis=2, keepdims=True)), rule).max(axis=0)
