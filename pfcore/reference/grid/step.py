"""One step of the grid filter: choose the points for x_t, predict, and weight by the likelihood."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pfcore.compiler.formulas.functionals import Functional
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.reference.chain.filtering import MATERIAL, Step, nowhere, observe, paired_likelihood
from pfcore.reference.densities import Densities
from pfcore.reference.grid.counts import on_whole_numbers
from pfcore.reference.grid.density import Prediction
from pfcore.reference.grid.kernels import Parents, ScalarKernel
from pfcore.reference.grid.narrow import Interpolated, is_invertible
from pfcore.reference.grid.panels import Level, Panels, nodes_and_cells
from pfcore.reference.grid.poles import Poles
from pfcore.reference.hmm import is_finite, reachable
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
        """The filter at a step, from that at the one before."""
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
    """A sliver that is still rough and still has mass hides an unknown amount more."""
    widths = panels.right - panels.left
    slivers = (widths < 1e-9 * (np.exp(shares) @ widths)) | (widths < 1e-11 * np.abs(panels.left))
    if (stray := slivers & (panels.error_now > _UNRESOLVED) & (shares > -21)).any():
        place = panels.left[stray][shares[stray].argmax()]
        raise Unresolved(f"at time {step} the filter has a pole near x = {place:.6g}")


def _beside_a_gap(kept: np.ndarray) -> np.ndarray:
    padded = np.pad(kept, 1, constant_values=True)
    return ~(padded[:-2] & padded[2:])
