"""One step of the grid filter: choose the points for x_t, predict, and weight by the likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.tracing.graph import evaluate
from pfcore.reference.chain import Step, observe, to_parents
from pfcore.reference.densities import Densities
from pfcore.reference.grid.kernels import Kernel
from pfcore.reference.grid.panels import Density, Level, Panels, adapt, nodes_and_cells
from pfcore.reference.hmm import MAX_STATES, initial_atoms, is_finite
from pfcore.reference.quadrature import find_breaks, log_sum, roughness
from pfcore.reference.result import Unresolved
from pfcore.reference.structure import switches

_MATERIAL = np.log(1e-12)
"""The model must be valid wherever there is this much mass. Further out it may overflow."""

_NOWHERE = Step(np.zeros((1, 1)), np.zeros(1), np.zeros(1), 0.0)


class Grid(NamedTuple):
    step: Step
    targets: np.ndarray  # the nodes and the ends of their cells
    doubt: np.ndarray  # at each node, the relative error if a later observation puts its weight there


class ScalarFilter:
    def __init__(
        self, laws: TracedModel, observations: np.ndarray, functionals: Sequence[Functional]
    ) -> None:
        self.densities, self.functionals = Densities(laws), functionals
        self.initial, self.transition = (
            Kernel(self.densities, "initial"),
            Kernel(self.densities, "transition"),
        )
        self.observations = np.vstack([np.full(laws.channels, np.nan), observations])
        values = [self.densities.likelihood, *(functional.expr for functional in functionals)]
        self._switches = switches(values, laws.x) + self.transition.source_switches

    def advance(self, before: Step | None, t: int, level: Level) -> Grid:
        """The filter at time t, from that at t - 1. Time 0 has the initial law."""
        kernel = self.transition if t else self.initial
        if not t and (kernel.deterministic or is_finite(kernel.law)):
            point = _NOWHERE._replace(x=kernel.draws(np.zeros(1), 0)[:1])
            step = point if kernel.deterministic else initial_atoms(self.densities)
            return Grid(step, np.repeat(step.x, 3, axis=0), np.zeros(step.x.shape[1]))
        before = self._valid_sources(before or _NOWHERE, kernel, t - 1)
        place = self._on_whole_numbers if kernel.law.discrete else self._on_panels
        with np.errstate(all="ignore"):
            targets, predicted, likelihood, doubt = place(kernel, before, t, level)
        return Grid(observe(targets[:1], predicted, likelihood, t), targets, doubt)

    def backward(self, before: Step, after: Grid, t: int, values: np.ndarray) -> np.ndarray:
        x, result = before.x[0], 0.0
        for block in self.transition.blocks(len(x), values.shape[-1]):
            log_kernel = np.fmax(self.transition.matrix(x, t - 1, after.targets[:, block]), -np.inf)
            result = result + to_parents(values[..., block], before, log_kernel)  # type: ignore[assignment]
        return np.asarray(result)

    def _valid_sources(self, before: Step, kernel: Kernel, t: int) -> Step:
        x, laws = before.x[0], self.densities.laws
        self.check(kernel.name, x, before.filtered, t)
        conditions = [item.holds for item in laws.methods[kernel.name].requirements]
        valid = before.filtered > -np.inf
        for holds in evaluate(conditions, self.densities.bind([x], t)):
            valid &= holds != 0
        return before._replace(x=before.x[:, valid], filtered=before.filtered[valid])

    def likelihood(self, x: np.ndarray, t: int) -> np.ndarray:
        values = self.densities.log_likelihood([x], self.observations[t], t)
        return np.where(values < np.inf, values, -np.inf)

    def check(self, method: str, x: np.ndarray, log_masses: np.ndarray, t: int) -> None:
        material = x[None, log_masses > _MATERIAL]
        if method == "observation":
            self.densities.checked_likelihood(material, self.observations[t], t)
        else:
            self.densities.laws.at(method, list(material), t)

    def _on_whole_numbers(self, kernel: Kernel, before: Step, t: int, level: Level) -> tuple[np.ndarray, ...]:
        x, depth = before.x[0], level.depth * level.stretch
        draws, (least, greatest) = kernel.draws(x, t - 1), kernel.reach(x, t - 1)
        margin = 8 + np.ptp(draws, axis=0).max()
        while True:
            low, high = max(draws.min() - margin, least), min(draws.max() + margin, greatest)
            if high - low > 8 * MAX_STATES:
                raise Unresolved(
                    f"at time {t} the state spreads over more than {8 * MAX_STATES} whole numbers"
                )
            targets = np.tile(np.arange(np.ceil(low), np.floor(high) + 1), (3, 1))
            predicted, likelihood = (
                kernel.predict(x, before.filtered, t - 1, targets),
                self.likelihood(targets[0], t),
            )
            total = log_sum(predicted + likelihood)
            ends = predicted[[0, -1]][[low > least, high < greatest]]
            if (ends + max(likelihood.max(), 0.0) <= total - depth).all() or total == -np.inf:
                break
            margin *= 2
        if not abs(log_sum(predicted)) < 1e-6:
            raise Unresolved(
                f"the probabilities of its {kernel.name} law do not sum to 1 over the whole numbers"
            )
        self.check("observation", targets[0], predicted, t)
        kept = predicted + likelihood > total - depth
        return targets[:, kept], predicted[kept], likelihood[kept], _beside_a_gap(kept)[kept] * 1.0

    def _on_panels(self, kernel: Kernel, before: Step, t: int, level: Level) -> tuple[np.ndarray, ...]:
        panels, shares = adapt(self._density(kernel, before, t, level), level)
        targets = nodes_and_cells(panels.left, panels.right, level.rule)
        predicted = (panels.prior + panels.log_weights(level.rule)).ravel()
        self.check("observation", targets[0], predicted, t)
        if np.exp(shares) @ np.maximum(panels.error_now, panels.error_later) > 0.02:
            # A transition that gives NaN looks like this too, and deserves its own message.
            self.check("transition", targets[0], predicted + panels.likelihood.ravel(), t)
            raise Unresolved(
                f"at time {t} the filter has finer detail than {level.max_panels} panels can hold"
            )
        alive = shares > -level.depth * level.stretch
        # Where the density is exactly zero next door, nothing has been cut off.
        doubt = np.where(_beside_a_gap(alive | (shares == -np.inf)), 1.0, panels.error_later)
        kept = np.repeat(alive, level.order)
        return (
            targets[:, kept],
            predicted[kept],
            panels.likelihood.ravel()[kept],
            np.repeat(doubt, level.order)[kept],
        )

    def _density(self, kernel: Kernel, before: Step, t: int, level: Level) -> Density:
        sources, rule, bind = before.x[0], level.rule, self.densities.bind
        draws = kernel.draws(sources, t - 1)
        likely = draws[:, before.filtered > before.filtered.max() - 8]
        if not (np.ptp(draws[:, before.filtered > _MATERIAL], axis=0) > 0).all():
            raise Unresolved(f"at time {t} its {kernel.name} law has no spread, and so no density")

        def breaks(edges: np.ndarray) -> np.ndarray:
            def switches_at(x: np.ndarray) -> list[np.ndarray]:
                here = evaluate(self._switches, bind([x], t, y=self.observations[t]))
                return here + evaluate(kernel.target_switches, bind((), t - 1, to=[x]))

            if not self._switches and not kernel.target_switches:
                return edges[:0]
            return find_breaks(switches_at, edges, int(8 * level.order * min(level.stretch, 50)))

        def inspect(left: np.ndarray, right: np.ndarray) -> Panels:
            targets = nodes_and_cells(left, right, rule)
            x = targets[0].reshape(-1, level.order)
            prior = kernel.predict(sources, before.filtered, t - 1, targets).reshape(x.shape)
            prior, likelihood = np.where(prior < np.inf, prior, -np.inf), self.likelihood(x, t)
            logs = prior + likelihood
            values = np.exp(logs - logs.max(axis=1, keepdims=True))
            weighted = [values * np.nan_to_num(functional([x])) for functional in self.functionals]
            now = roughness(np.array([values, *weighted]), rule).max(axis=0)
            if kernel.rough:
                now = np.maximum(now, np.fmin(((right - left) / level.order / spread) ** 2 / 12, 1.0))
            later = np.zeros(len(x))
            if t + 1 < len(self.observations):
                # A later observation may tilt the density by any slope, so only its curvature counts.
                later = self.transition.roughness_from(x, logs @ rule.detrend, t, rule)
            return Panels(left, right, prior, likelihood, now, later)

        spread = np.ptp(likely, axis=0).min()
        core, hull = (likely.min(), likely.max()), (draws.min(), draws.max())
        return Density(inspect, breaks, core, hull, kernel.reach(sources, t - 1))


def _beside_a_gap(kept: np.ndarray) -> np.ndarray:
    padded = np.pad(kept, 1, constant_values=True)
    return ~(padded[:-2] & padded[2:])
