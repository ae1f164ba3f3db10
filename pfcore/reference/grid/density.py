"""One step's prior times its likelihood, as the adaptive panels see it."""

from functools import partial

import numpy as np

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.reference.chain.filtering import MATERIAL
from pfcore.reference.draws import spread
from pfcore.reference.grid.kernels import Parents, ScalarKernel
from pfcore.reference.grid.narrow import Interpolated, interpolation_error
from pfcore.reference.grid.panels import Density, Level, Panels, adapt, nodes_and_cells
from pfcore.reference.grid.poles import Poles, find_poles, power_law
from pfcore.reference.quadrature import find_breaks, log_sum, roughness
from pfcore.reference.result import Unresolved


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
        """Like `roughness`, for a peak or a cliff that lies between a panel's last node and its end."""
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
