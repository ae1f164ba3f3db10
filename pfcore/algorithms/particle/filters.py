"""The basic filters: bootstrap, guided and auxiliary, and Crisan and Li's in continuous time."""

import math
from collections.abc import Sequence

import numpy as np

from pfcore.compiler.functionals import Functional, gaussian_mean, read_formula
from pfcore.compiler.tracing.graph import symbol
from pfcore.dispatch import Value
from pfcore.engines.feynman_kac import FeynmanKac, Formulas, Particle, Step


class ParticleFilter(FeynmanKac):
    """A particle is a state. Its potential is likelihood × transition / proposal.

    The bootstrap filter proposes from the transition, and so does the guided one where y has a gap. The
    auxiliary filter is either of them with `looks_ahead`.
    """

    def __init__(
        self, dimension: int, functionals: Formulas, guided: bool = False, looks_ahead: bool = False
    ) -> None:
        self.fields, self.functionals = {"x": dimension}, functionals
        self.guided, self.looks_ahead = guided, looks_ahead

    def start(self, step: Step) -> Particle:
        return {"x": step.initial()}

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        previous = parent["x"]
        if step.observes_start:  # x_0 is drawn here, so that a threshold can have it drawn again.
            x = step.initial()
            return {"x": x}, step.log_likelihood(x, step.stack([math.nan] * len(x)))
        if not (self.guided and step.is_complete):
            x = step.transition(previous)
            return {"x": x}, step.log_likelihood(x, previous)
        # A proposal may put a particle where the model never goes, and where its observation has no law.
        x, log_ratio = step.propose(previous)
        return {"x": x}, log_ratio + step.only(log_ratio > -math.inf).log_likelihood(x, previous)

    def values(self, step: Step, particle: Particle) -> Value:
        return step.evaluate(self.functionals, particle["x"])


class GeneralisedFilter(FeynmanKac):
    """Crisan and Li's generalised particle filter (their eq. 3.3), by Euler steps of length `dt`.

    A particle is a Gaussian with a weight a, a mean v and a variance w. With alpha = 0 it is a point.

        log a += h(v) dY - h(v)^2 dt / 2
        v     += f(v) dt + sqrt(1 - alpha) sigma(v) dV
        w     += alpha sigma(v)^2 dt

    A row of its record holds the increment of Y, and for how long Y was observed.
    """

    def __init__(
        self, name: str, functionals: Sequence[Functional], dt: float, alpha: float | str | None, beta: float
    ) -> None:
        self.name, self.dt, self.beta, self.is_mixture = name, dt, beta, bool(alpha)
        self.fields = {"x": 1, "variance": 1} if alpha else {"x": 1}
        n, mean, variance = map(symbol, ("n", "mean", "variance"))
        self._alpha = Formulas(
            [read_formula(alpha, {"n": n}) if isinstance(alpha, str) else alpha or 0.0], [n]
        )
        means = (
            gaussian_mean(each.expr, each.x[0], mean, variance if alpha else 0.0) for each in functionals
        )
        self._means = Formulas(means, [mean, variance][: len(self.fields)])
        self.before_resampling = self._common_start if alpha else None

    def start(self, step: Step) -> Particle:
        return {"x": step.initial(), **self._newborn(step)}

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        (mean,), (dy, observed), time, alpha = parent["x"], step.y, step.row * self.dt, self.alpha(step)
        f, sigma, h = step.coefficients(mean, time)
        # The exact solution of da = a h dY while h stands still. Euler's could turn negative.
        gain = h * (dy - 0.5 * observed * h)
        moved = mean + f * self.dt + np.sqrt((1 - alpha) * self.dt) * sigma * step.normal(1)[0]
        overflow = "an Euler step gave {value}; use more steps"
        step.require(abs(moved) < math.inf, f"{self.name}.drift", time, overflow, moved)
        step.require(gain < math.inf, f"{self.name}.sensor", time, "a log-weight is {value}", gain)
        particle = {"x": step.stack([moved])}
        if self.is_mixture:
            particle["variance"] = step.stack([parent["variance"][0] + alpha * self.dt * sigma * sigma])
        return particle, gain

    def values(self, step: Step, particle: Particle) -> Value:
        return step.evaluate(self._means, [particle[name][0] for name in self.fields])

    def alpha(self, step: Step) -> Value:
        (alpha,) = self._alpha.values
        return alpha if isinstance(alpha, float | int) else step.evaluate(self._alpha, [step.n_particles])[0]

    def _newborn(self, step: Step) -> Particle:
        return {"variance": step.stack([self.alpha(step) * self.beta])} if self.is_mixture else {}

    def _common_start(self, step: Step, particle: Particle) -> Particle:
        """Draw one point from a particle's Gaussian, at which all of its offspring start."""
        point = particle["x"][0] + np.sqrt(particle["variance"][0]) * step.normal(1)[0]
        return {"x": step.stack([point]), **self._newborn(step)}
