"""A prediction from a filter that is far wider than the process noise, as after a diffuse prior.

No grid could put several nodes within each width of the noise. Instead the filter's log-density is
interpolated on its coarse panels, and each target gets a rule of its own over the few sources that reach it.
That needs a transition that is a monotone function of the state and of one normal variate.
"""

from typing import NamedTuple

import numpy as np

from pfcore.reference.grid.kernels import ScalarKernel
from pfcore.reference.grid.panels import Panels
from pfcore.reference.quadrature import Rule, legendre, log_sum, spread_over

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
        """(target, piece): the state from which that much noise leads to the target."""

        def moved(x: np.ndarray) -> np.ndarray:
            return kernel.sampler.mapped(kernel.densities.bind(self.step + 1, [x]), _PIECES)

        low, high = (np.full((len(to), len(_PIECES)), end) for end in (self.left[0], self.right[-1]))
        rising = moved(0.25 * low + 0.75 * high) > moved(0.75 * low + 0.25 * high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = (moved(middle) < to[:, None]) == rising
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return high
