"""The optional parts of a filter: moves, jitter, smoothers, error bars and the particles' ancestry."""

import math
from typing import Literal

import numpy as np

from pfcore.dispatch import Value
from pfcore.engines.feynman_kac import (
    ANCESTOR,
    FOUNDER,
    Encounters,
    Extension,
    Families,
    FeynmanKac,
    Particle,
    Refreshment,
    Spread,
    Step,
)

METROPOLIS_STEPS = 2
"""PaRIS averages over a particle's own ancestor and the states of this many steps from it."""


class Moves(Extension):
    """Metropolis steps: predict again from the same parent, and accept by the ratio of the potentials.

    They run whether or not the cloud was resampled: moving only when the ESS was low would bias the
    likelihood. They keep the law that the lookahead has tilted, and the weight takes the tilt out again.
    """

    def __init__(self, inner: FeynmanKac, times: int) -> None:
        super().__init__(inner, moved_from=inner.fields["x"], potential=1)
        self.refreshments = [*inner.refreshments, Refreshment(self._move, times)]

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle, log_potential = self.inner.propagate(step, parent)
        return particle | {"moved_from": parent["x"], "potential": step.stack([log_potential])}, log_potential

    def _move(self, step: Step, old: Particle) -> tuple[Particle, Value]:
        new, log_potential = self.inner.propagate(step.before, {"x": old["moved_from"]})
        new["potential"], tilt = step.stack([log_potential]), 0.0
        if self.looks_ahead:
            tilt = self.lookahead(step.only(log_potential > -math.inf), new) - self.lookahead(step, old)
        accepted = np.log(step.uniform()) < log_potential - old["potential"][0] + tilt
        return {name: np.where(accepted, new[name], old[name]) for name in new}, np.where(
            accepted, -tilt, 0.0
        )


class Jitter(Extension):
    """The regularised filter of Musso, Oudjane and Le Gland (2001).

    After resampling it adds Normal(0, (scale h)^2 S) to each particle. S is the covariance of the weighted
    cloud, and h = (4 / (N (d + 2)))^(1 / (d + 4)) is Silverman's rule.
    """

    def __init__(self, inner: FeynmanKac, scale: float) -> None:
        super().__init__(inner, spread=inner.fields["x"] ** 2)
        self.scale, self.shared = scale, inner.shared | {"spread"}
        self.collectives = [*inner.collectives, Spread()]
        self.refreshments = [*inner.refreshments, Refreshment(self._jitter, only_after_resampling=True)]

    def _jitter(self, step: Step, particle: Particle) -> tuple[Particle, Value]:
        d = self.fields["x"]
        bandwidth = self.scale * (4 / (step.n_particles * (d + 2))) ** (1 / (d + 4))
        return {"x": particle["x"] + (bandwidth * particle["spread"].reshape(d, d)) @ step.normal(d)}, 0.0


def _after_first_row(step: Step, value: Value) -> Value:
    """A smoothed sum starts at the first row, and so leaves out the parents of that row."""
    return np.where(step.row > 0, value, 0.0)


class PathSmoother(Extension):
    """The sum of the functionals along each particle's line of descent. Its variance grows as T^2 / N."""

    def __init__(self, inner: FeynmanKac, n_values: int) -> None:
        super().__init__(inner, past=n_values)

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle, log_potential = self.inner.propagate(step, parent)
        return particle | {"past": _after_first_row(step, self.values(step, parent))}, log_potential

    def values(self, step: Step, particle: Particle) -> Value:
        return particle["past"] + self.inner.values(step, particle)


class LagSmoother(Extension):
    """The fixed-lag smoother.

    It works like the path smoother, but the term of step s is fixed at step s + lag, which leaves a bias.

    A particle keeps the terms of its last `lag` ancestors, the latest first, and their sum.
    """

    def __init__(self, inner: FeynmanKac, n_values: int, lag: int) -> None:
        super().__init__(inner, **({"past": n_values, "window": lag * n_values} if lag else {}))
        self.n_values, self.lag, self.settles = n_values, lag, True

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle, log_potential = self.inner.propagate(step, parent)
        if self.lag:
            term, window = _after_first_row(step, self.inner.values(step, parent)), parent["window"]
            particle["past"] = parent["past"] - window[-self.n_values :] + term
            particle["window"] = np.concatenate([term, window[: -self.n_values]])
        return particle, log_potential

    def values(self, step: Step, particle: Particle) -> Value:
        own = self.inner.values(step, particle)
        parts = (particle["past"] + own, particle["window"][-self.n_values :]) if self.lag else (own, own)
        return np.concatenate(parts)


class Paris(Extension):
    """Olsson and Westerborn's PaRIS, in Dau and Chopin's Metropolis form. Its variance grows as T / N.

    A chain on the old particles starts at the particle's own parent, proposes by the old weights, and
    accepts by the ratio of the transition densities. So it needs no bound on them, and has a fixed cost. A
    particle keeps the sum and the density of the chain's state, and the total of the sums that it visited.
    """

    def __init__(self, inner: FeynmanKac, n_values: int, sees_previous: bool) -> None:
        super().__init__(
            inner, present=n_values, visited=n_values, density=1, met=inner.fields["x"] + n_values
        )
        self.sees_previous = sees_previous
        self.collectives = [*inner.collectives, Encounters(self._show, self._meet, METROPOLIS_STEPS)]

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle, log_potential = self.inner.propagate(step, parent)
        density = 0.0
        if not step.observes_start:
            density = self._log_density(step.only(log_potential > -math.inf), particle["x"], parent["x"])
        own, unused = (
            _after_first_row(step, self.values(step, parent)),
            step.stack([0.0] * self.fields["met"]),
        )
        return particle | {
            "present": own,
            "visited": own,
            "density": step.stack([density]),
            "met": unused,
        }, log_potential

    def values(self, step: Step, particle: Particle) -> Value:
        return self.inner.values(step, particle) + particle["visited"] / (METROPOLIS_STEPS + 1)

    def _show(self, step: Step, old: Particle) -> Value:
        return np.concatenate([old["x"], self.values(step, old)])

    def _meet(self, step: Step, particle: Particle) -> Particle:
        previous, its_sum = particle["met"][: self.fields["x"]], particle["met"][self.fields["x"] :]
        density = step.stack([self._log_density(step, particle["x"], previous)])
        accepted = np.log(step.uniform()) < density[0] - particle["density"][0]
        present, density = (
            np.where(accepted, its_sum, particle["present"]),
            np.where(accepted, density, particle["density"]),
        )
        return {"present": present, "visited": particle["visited"] + present, "density": density}

    def _log_density(self, step: Step, x: Value, previous: Value) -> Value:
        """The log of all the factors of the smoothing law that hold both states."""
        density = step.log_transition(x, previous)
        return (
            density + step.only(density > -math.inf).log_likelihood(x, previous)
            if self.sees_previous
            else density
        )


class ErrorBars(Extension):
    """A single run's estimate of its own error variance, from its family tree.

    The families go back to the start (Chan and Lai 2013), by a fixed lag (Olsson and Douc 2019), or by the
    lag that gives the largest result, from 0 to the last one plus 1 (Mastrototaro and Olsson 2023).
    """

    def __init__(self, inner: FeynmanKac, n_values: int, lag: int | Literal["founder", "adaptive"]) -> None:
        super().__init__(inner, values=n_values, **{FOUNDER if lag == "founder" else ANCESTOR: 1})
        self.collectives = [*inner.collectives, Families(lag)]

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle, log_potential = self.inner.propagate(step, parent)
        return particle | {"values": self.inner.values(step, parent | particle)}, log_potential

    def values(self, step: Step, particle: Particle) -> Value:
        return particle["values"]


class Lineage(Extension):
    """A particle keeps its ancestor's index and the state that it was predicted from, which give its path."""

    def __init__(self, inner: FeynmanKac) -> None:
        super().__init__(inner, parent=inner.fields["x"], **{ANCESTOR: 1})

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle, log_potential = self.inner.propagate(step, parent)
        return particle | {"parent": parent["x"]}, log_potential
