"""One step of the grid filter: choose the points for x_t, predict, and weight by the likelihood.

For a count the points are the whole numbers. Otherwise they are the nodes of panels that adapt to the
prediction times the likelihood.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.reference.chain import (
    MATERIAL,
    MAX_STATES,
    Step,
    is_finite,
    nowhere,
    observe,
    paired_likelihood,
    reachable,
)
from pfcore.reference.densities import Densities, spread
from pfcore.reference.grid.kernels import (
    Interpolated,
    Parents,
    ScalarKernel,
    interpolation_error,
    is_invertible,
)
from pfcore.reference.grid.panels import (
    Density,
    Level,
    Panels,
    Poles,
    adapt,
    find_poles,
    nodes_and_cells,
    power_law,
)
from pfcore.reference.quadrature import find_breaks, log_sum, roughness
from pfcore.reference.result import Unresolved
from pfcore.reference.structure import depends_on, switches

_SUMMED_WELL = 1e-8  # the error of a prediction by plain sums, above which interpolation is tried
_UNRESOLVED = 1e-3  # a panel's estimated error, above which the estimate itself is in doubt


class Grid(NamedTuple):
    step: Step
    targets: np.ndarray  # the nodes and the ends of their cells
    doubt: np.ndarray  # at each node, the relative error if a later observation puts its weight there
    unresolved: np.ndarray  # the nodes of panels that could not be split far enough
    poles: Poles = Poles()
    coarse: Interpolated | None = None
    is_coarse: np.ndarray | None = None  # by node


class Prediction:
    """The state's law one step after some sources. Those on `coarse` panels are not among `summed`."""

    def __init__(
        self,
        kernel: ScalarKernel,
        step: int,
        sources: Parents,
        level: Level,
        coarse: Interpolated | None = None,
        summed: Parents | None = None,
    ) -> None:
        self.kernel, self.step, self.level = kernel, step, level
        self._coarse, self._summed = coarse, summed or sources
        draws, material = kernel.draws(step, sources.x), sources.log_masses > MATERIAL
        likely = draws[:, sources.log_masses > sources.log_masses.max() - 8]
        if not (spread(draws[:, material]) > 0).all():
            raise Unresolved(f"at time {step} its {kernel.name} law has no spread, and so no density")
        self._spread = spread(likely).min()
        self._core, self._hull = (likely.min(), likely.max()), (draws.min(), draws.max())
        self.support, self.poles = kernel.reach(step, sources.x), Poles()
        width, x = np.ptp(likely), sources.x[material, None]
        if kernel.support_moves:
            self._refuse_moving_poles(x)
        elif kernel.law.gaussian() is None:
            self.poles = find_poles(partial(kernel.log_density, step, x), self.support, width, level.lump)
            self.level = level._replace(max_panels=level.max_panels + 2 * self.poles.panels(width))

    def _refuse_moving_poles(self, x: np.ndarray) -> None:
        kernel, step = self.kernel, self.step

        def beside(end: np.ndarray, gap: np.ndarray) -> np.ndarray:
            return kernel.log_density(step, x, end + gap)

        for end, side in zip(kernel.support(kernel.densities.bind(step, [x])), (1, -1), strict=True):
            power, _ = power_law(partial(beside, end), 0.0, side * 1e-5 * self._spread)
            if (power < 0.95).any():
                raise Unresolved(f"at time {step} its {kernel.name} law has a pole that moves with the state")

    def panels(
        self,
        switches: tuple[Evaluator, Evaluator],
        functionals: Evaluator,
        following: ScalarKernel | None,
        interpolates: bool,
    ) -> tuple[Panels, np.ndarray]:
        """Panels that resolve the filter, the functionals and the following transition, and their shares.

        `switches` change at the jumps and kinks that this step's row and the next one's bring.
        """
        level, step, bind = self.level, self.step, self.kernel.densities.bind

        def switches_at(x: np.ndarray) -> list[np.ndarray]:
            later = switches[1](bind(step + 1, [x])) if following else []
            return switches[0](bind(step, [x], [x])) + later

        def breaks(edges: np.ndarray) -> np.ndarray:
            if not switches_at(edges[:1]):
                return edges[:0]
            return find_breaks(switches_at, edges, int(8 * level.order * min(level.stretch, 50)))

        def inspect(left: np.ndarray, right: np.ndarray) -> Panels:
            x, (prior, likelihood), ends = self._on(left, right)
            logs = prior + likelihood
            values = np.exp(logs - logs.max(axis=1, keepdims=True))
            weighted = [values * np.where(np.isfinite(phi), phi, 0.0) for phi in functionals(bind(step, [x]))]
            now, later, coarse = self._errors(left, right, [values, *weighted]), 0 * left, left > right
            now = np.maximum(now, self._missed_at_ends(logs, ends.sum(axis=0)))
            if following:
                # A later observation may tilt the density by any slope, so only its curvature counts.
                later = following.roughness_from(step + 1, x, logs @ level.rule.detrend, level.rule)
                if interpolates:
                    coarse = (between := interpolation_error(prior, ends[0], level.rule)) < later
                    later = np.minimum(later, between)
            elif level.stretch > 1:  # at the last step, for a functional that tilts it
                level_logs = logs @ level.rule.detrend
                later = roughness(np.exp(level_logs - level_logs.max(axis=1, keepdims=True)), level.rule)
            lump = self._lumps(x)
            return Panels(
                left,
                right,
                prior,
                likelihood,
                ends.sum(axis=0).max(axis=1),
                now * ~lump,
                later * ~lump,
                coarse & ~lump,
            )

        return adapt(Density(inspect, breaks, self._core, self._hull, self.support, self.poles), level)

    def check_mass(self, switches: Evaluator) -> None:
        """The grid would silently miss a point mass, and misread a density that is not normalised."""
        level, bind = self.level, self.kernel.densities.bind

        def inspect(left: np.ndarray, right: np.ndarray) -> Panels:
            x, (prior, _), (ends, _) = self._on(left, right)
            now = self._errors(left, right, [np.exp(prior - prior.max(axis=1, keepdims=True))])
            now = np.maximum(now, self._missed_at_ends(prior, ends))
            return Panels(
                left, right, prior, 0 * x, ends.max(axis=1), now * ~self._lumps(x), 0 * left, left > right
            )

        def breaks(edges: np.ndarray) -> np.ndarray:
            return find_breaks(lambda x: switches(bind(self.step, [self._summed.x[0]], [x])), edges, 64)

        panels, _ = adapt(Density(inspect, breaks, self._core, self._hull, self.support, self.poles), level)
        mass = np.exp(log_sum(panels.prior + panels.log_weights(level.rule)))
        if not abs(mass - 1) < (1e-2 if self.kernel.rough else 1e-5):
            raise Unresolved(
                f"the density of its {self.kernel.name} law integrates to {mass:.7g} on the grid, so it has "
                "a point mass, a pole or a distant mode, or is not normalised"
            )

    def _on(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes (panel, node); and the log-prior and log-likelihood there, and just inside the ends."""
        nodes = nodes_and_cells(left, right, self.level.rule).reshape(3, len(left), -1)
        inset = np.maximum(1e-13 * (right - left), 64 * np.spacing(np.maximum(-left, right)))
        inset = np.minimum(inset, nodes[0, :, 0] - left)
        targets = np.concatenate([nodes[:, :, :1], nodes, nodes[:, :, -1:]], axis=2)
        targets[0, :, 0], targets[0, :, -1] = left + inset, right - inset
        logs = self.kernel.predict(self.step, self._summed, targets.reshape(3, -1), self.poles)
        if self._coarse is not None:
            logs[0] = np.logaddexp(logs[0], self._coarse.predict(self.kernel, targets[0].ravel()))
        logs = logs.reshape(2, len(left), -1)
        return nodes[0], logs[:, :, 1:-1], logs[:, :, [0, -1]]

    def _missed_at_ends(self, logs: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Measure, as `roughness` does, a peak or a cliff between a panel's last node and its end."""
        if self.kernel.rough:
            return np.zeros(len(logs))
        rule, top = self.level.rule, logs.max(axis=1, keepdims=True)
        values = np.exp(logs - top)
        mismatch = np.abs(values @ rule.to_ends - np.exp(ends - top)).max(axis=1) / (values @ rule.weights)
        return np.fmin(mismatch / 4, 1.0) ** 2

    def _errors(self, left: np.ndarray, right: np.ndarray, integrands: list[np.ndarray]) -> np.ndarray:
        errors = roughness(np.array(integrands), self.level.rule).max(axis=0)
        if self.kernel.rough:
            return np.maximum(
                errors, np.fmin(((right - left) / self.level.order / self._spread) ** 2 / 12, 1.0)
            )
        return errors

    def _lumps(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.poles.holds(x[:, x.shape[1] // 2]).any(axis=0))


class ScalarFilter:
    def __init__(
        self, densities: Densities, functionals: Sequence[Functional], tail_index: np.ndarray
    ) -> None:
        """`tail_index` (time, functional) is the order from which the filter has no moments."""
        self.densities, self.functionals, self.tail_index = densities, functionals, tail_index
        self.initial, self.transition = (
            ScalarKernel(densities, "initial"),
            ScalarKernel(densities, "transition"),
        )
        x, to = densities.laws.x, densities.next
        own = switches([densities.likelihood], to) + switches([item.expr for item in functionals], x)
        later = Evaluator(self.transition.source_switches + switches([densities.likelihood], x))
        self._switches = {
            kernel.name: (Evaluator(own + kernel.target_switches), later)
            for kernel in (self.initial, self.transition)
        }
        self._resolved = cache(lambda columns: Evaluator([functionals[column].expr for column in columns]))
        self._interpolated: set[int] = set()

    def kernel(self, step: int) -> ScalarKernel:
        return self.initial if step <= self.densities.first else self.transition

    def advance(self, before: Grid | None, step: int, level: Level) -> Grid:
        """Compute the filter at a step from the filter at the step before."""
        kernel, start = self.kernel(step), nowhere(1)
        if step < self.densities.first:
            return _on_points(start)
        if kernel is self.initial and (kernel.deterministic or is_finite(kernel.law)):
            x, (logs,) = (
                (kernel.draws(step, start.x[0])[:1], np.zeros((1, 1)))
                if kernel.deterministic
                else reachable(self.densities, step, start.x)
            )
            if self.densities.paired:
                return _on_points(
                    observe(x, logs, paired_likelihood(self.densities, step, start.x, x, logs[None]), step)
                )
            return _on_points(observe(x, logs, self.densities.checked_likelihood(step, (), x), step))
        before = before or _on_points(start)
        x, logs = before.step.x[0], before.step.filtered
        self.check(kernel.name, step, x, logs)
        valid = (logs > -np.inf) & self.densities.is_valid(kernel.name, step, [x])
        sources = Parents(x[valid], logs[valid])
        with np.errstate(all="ignore"):
            if kernel.law.discrete:
                return self._on_whole_numbers(step, sources, level)
            summed = None
            if before.is_coarse is not None:
                summed = Parents(x[valid], np.where(before.is_coarse, -np.inf, logs)[valid])
                # One point stays, so that there is something to sum over.
                kept = (summed.log_masses > -np.inf) | (np.arange(valid.sum()) == 0)
                summed = Parents(*(part[kept] for part in summed))
            return self._on_panels(Prediction(kernel, step, sources, level, before.coarse, summed))

    def check(self, method: str, step: int, x: np.ndarray, log_masses: np.ndarray) -> None:
        material = x[None, log_masses > MATERIAL]
        if method != "observation":
            self.densities.check(method, step, material)
        elif not self.densities.paired:  # which is checked pair by pair
            self.densities.checked_likelihood(step, (), material)

    def check_mass(self, step: int, before: Step, level: Level) -> None:
        """Decline unless the law that leads to this step, from the likeliest source, has a true density."""
        kernel = self.kernel(step)
        if not kernel.law.discrete and kernel.law.gaussian() is None:
            source = Parents(before.x[0, [before.filtered.argmax()]], np.zeros(1))
            changes = Evaluator(switches([getattr(self.densities, kernel.name)], self.densities.next))
            with np.errstate(all="ignore"):
                Prediction(kernel, step, source, level).check_mass(changes)

    def _on_whole_numbers(self, step: int, sources: Parents, level: Level) -> Grid:
        depth = level.depth * level.stretch
        targets, predicted, likelihood, kept = on_whole_numbers(self.kernel(step), step, sources, depth)
        self.check("observation", step, targets[0], predicted)
        edge = _beside_a_gap(kept | (predicted + likelihood == -np.inf))[kept]
        filtered = observe(targets[:1, kept], predicted[kept], likelihood[kept], step)
        return Grid(filtered._replace(edge=edge), targets[:, kept], edge * 1.0, np.zeros_like(edge))

    def _adapted(self, prediction: Prediction) -> tuple[Panels, np.ndarray]:
        step = prediction.step
        following = self.transition if step < self.densities.steps else None
        columns = tuple(np.flatnonzero(self.tail_index[step - 1] > 1)) if step else ()
        arguments = self._switches[prediction.kernel.name], self._resolved(columns), following
        panels, shares = prediction.panels(*arguments, interpolates=step in self._interpolated)
        if (
            following
            and step not in self._interpolated
            and np.exp(shares) @ panels.error_later > _SUMMED_WELL
        ):
            x = nodes_and_cells(*panels.only(shares > MATERIAL)[:2], prediction.level.rule)[0]
            if is_invertible(self.transition, step + 1, x):
                self._interpolated.add(step)
                return self._adapted(prediction)
        return panels, shares

    def _on_panels(self, prediction: Prediction) -> Grid:
        step, level = prediction.step, prediction.level
        panels, shares = self._adapted(prediction)
        targets = nodes_and_cells(panels.left, panels.right, level.rule)
        predicted, likelihood = (
            (panels.prior + panels.log_weights(level.rule)).ravel(),
            panels.likelihood.ravel(),
        )
        self.check("observation", step, targets[0], predicted)
        if np.exp(shares) @ np.maximum(panels.error_now, panels.error_later) > 0.02:
            if step < self.densities.steps:  # a transition that gives NaN looks like this too
                self.check("transition", step + 1, targets[0], predicted + likelihood)
            raise Unresolved(
                f"at time {step} the filter has finer detail than {level.max_panels} panels can hold"
            )
        _refuse_stray_poles(panels, shares, step)
        alive = shares > -level.depth * level.stretch
        # Where the density is exactly zero next door, nothing has been cut off.
        edge = _beside_a_gap(alive | (shares == -np.inf))
        edge[0] |= (
            panels.left[0] > prediction.support[0] and panels.prior[0, 0] + panels.likelihood[0, 0] > -np.inf
        )
        edge[-1] |= (
            panels.right[-1] < prediction.support[1]
            and panels.prior[-1, -1] + panels.likelihood[-1, -1] > -np.inf
        )
        unresolved = panels.error_now > _UNRESOLVED
        kept = np.repeat(alive, level.order)
        doubt, edge, unresolved, is_coarse = (
            np.repeat(part[alive], level.order)
            for part in (np.where(edge, 1.0, panels.error_later), edge, unresolved, panels.is_coarse)
        )
        filtered = observe(targets[:1, kept], predicted[kept], likelihood[kept], step)
        filtered = filtered._replace(
            edge=edge & (filtered.filtered < MATERIAL), is_linked=not is_coarse.any()
        )
        grid = Grid(filtered, targets[:, kept], doubt, unresolved, prediction.poles)
        if filtered.is_linked:
            return grid
        coarse = Interpolated.of(step, panels.only(alive & panels.is_coarse), filtered.log_predictive)
        return grid._replace(coarse=coarse, is_coarse=is_coarse)


def why_not_pairs(densities: Densities) -> str | None:
    x, to = densities.laws.x, densities.next
    if any(depends_on([switch], x) for switch in switches([densities.likelihood], to)):
        return "its likelihood has a jump or a kink that moves with x_previous"
    return None


def _on_points(step: Step) -> Grid:
    count = step.x.shape[1]
    return Grid(step, np.repeat(step.x, 3, axis=0), np.zeros(count), np.zeros(count, bool))


def _refuse_stray_poles(panels: Panels, shares: np.ndarray, step: int) -> None:
    """Decline if a tiny panel is still unresolved and has mass, since it may hide an unknown pole."""
    widths = panels.right - panels.left
    slivers = (widths < 1e-9 * (np.exp(shares) @ widths)) | (widths < 1e-11 * np.abs(panels.left))
    if (stray := slivers & (panels.error_now > _UNRESOLVED) & (shares > -21)).any():
        place = panels.left[stray][shares[stray].argmax()]
        raise Unresolved(f"at time {step} the filter has a pole near x = {place:.6g}")


def _beside_a_gap(kept: np.ndarray) -> np.ndarray:
    padded = np.pad(kept, 1, constant_values=True)
    return ~(padded[:-2] & padded[2:])


_MAX_SPAN = 8 * MAX_STATES


def on_whole_numbers(
    kernel: ScalarKernel, step: int, sources: Parents, depth: float
) -> tuple[np.ndarray, ...]:
    """Return the targets, their predicted log-masses and log-likelihoods, and a mask of those that matter."""
    draws, (least, greatest) = kernel.draws(step, sources.x), kernel.reach(step, sources.x)
    margin = 8 + np.ptp(draws, axis=0).max()
    while True:
        low, high = max(draws.min() - margin, least), min(draws.max() + margin, greatest)
        if not high - low <= _MAX_SPAN:
            raise Unresolved(f"at time {step} the state spreads over more than {_MAX_SPAN} whole numbers")
        targets = np.tile(np.arange(np.ceil(low), np.floor(high) + 1), (3, 1))
        predicted, likelihood = kernel.predict(step, sources, targets, Poles())
        total = log_sum(predicted + likelihood)
        ends = predicted[[0, -1]][[low > least, high < greatest]]
        if (ends + max(likelihood.max(), 0.0) <= total - depth).all() or total == -np.inf:
            break
        margin *= 2
    if not abs(log_sum(predicted)) < 1e-6:
        raise Unresolved(f"the probabilities of its {kernel.name} law do not sum to 1 over the whole numbers")
    return targets, predicted, likelihood, predicted + likelihood > total - depth
