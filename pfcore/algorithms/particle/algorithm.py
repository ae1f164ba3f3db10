"""The particle filters as algorithms, and runs of them that keep their particles."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pfcore.algorithms.marginalised.derivation import Derivation
from pfcore.algorithms.marginalised.filter import MarginalisedFilter, chosen_derivation, marginalisable
from pfcore.algorithms.particle import extensions
from pfcore.algorithms.particle.filters import GeneralisedFilter, ParticleFilter
from pfcore.algorithms.particle.options import (
    CONTINUOUS_ONLY,
    IN_BOTH,
    FilterOptions,
    refuse_misfits,
    warn_if_paris_cannot_move,
)
from pfcore.algorithms.protocol import Cost, Options, Problem, Runs
from pfcore.algorithms.replicating import choose_backend, fingerprint_of
from pfcore.backends.loading import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.compiler.resampling import COMPILED_SCHEMES, capacity
from pfcore.engines.compiled.memory import Layout
from pfcore.engines.compiled.program import Program
from pfcore.engines.feynman_kac import ANCESTOR, Design, FeynmanKac, Formulas, Policy, Timing
from pfcore.engines.plain.engine import IndependentDraws, Noise, PlainEngine
from pfcore.engines.protocol import Engine, Reports, RunKey
from pfcore.errors import PfcoreError, warn
from pfcore.models.record import Record, euler_steps
from pfcore.resampling import SCHEMES
from pfcore.theory import Theory, particle_theory
from pfcore.variables import REPLICATIONS, Status

# Build a Feynman-Kac model and an engine from a filter's options.


class ParticleFamily(ABC):
    """An algorithm that runs on the engines. A subclass gives its `design`."""

    name: ClassVar[str] = "particle"
    options_type: ClassVar[type[Options]] = FilterOptions
    #: Whether the states of a particle's ancestors form a path of the model.
    has_paths = True

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return not model.is_diffusion

    def __init__(self, problem: Problem, options: Any) -> None:
        self.model, self.functionals, self.options = problem.model, problem.functionals, options
        self.sample, self.wrong_parameters = problem.sample, problem.wrong_parameters
        self.is_open_ended = problem.is_open_ended
        self.outputs = (
            *REPLICATIONS,
            *["estimate_variance"] * (getattr(options, "variance", None) is not None),
        )
        self.refuse_misfits()
        self.backend = choose_backend(self.model, options, self.why_not_compiled())
        self.holds_gil = self.backend == "numpy"
        self._costs: dict[int, Cost] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Graphs are made again where they are needed, since pickle would follow them by recursion."""
        return {
            k: v
            for k, v in vars(self).items()
            if not isinstance(getattr(type(self), k, None), cached_property)
        }

    @abstractmethod
    def design(self, record: Record) -> Design: ...

    @abstractmethod
    def theory(self) -> Theory: ...

    def refuse_misfits(self) -> None:  # noqa: B027
        """Raise if an option does not fit the model, the record or another option."""

    def numpy_cost(self, n_particles: int) -> Cost:
        """Estimate the cost of a run in NumPy. By default it is that of the bootstrap filter."""
        seconds, size = self.model.numpy_cost(n_particles)
        return Cost(len(self.rows(self.sample)) * seconds, size, self.model.traced is not None)

    def design_key(self, record: Record) -> Any:
        """What the design depends on in a record."""
        return None

    def why_not_compiled(self) -> str | None:
        """The option that has no compiled form, if there is one."""
        scheme = getattr(self.options, "resampling", None)
        return None if scheme in (None, *COMPILED_SCHEMES) else f"resampling: {scheme}"

    def rows(self, record: Record) -> Record:
        """The record as the engine reads it."""
        return record

    def noise(self, design: Design, record: Record, n_particles: int) -> Noise:
        return IndependentDraws(self.model, design.policy.resampling, record)

    @cached_property
    def formulas(self) -> Formulas:
        return Formulas([each.expr for each in self.functionals], self.functionals[0].x)

    def designed(self, fk: FeynmanKac, policy: Policy) -> Design:
        """The design of a filter in discrete time."""
        timing = Timing(first=0.0 if self.model.observe_initial else 1.0)
        return Design(fk, policy, timing, [each.text for each in self.functionals])

    def engine(self, record: Record, n_particles: int, with_lineage: bool = False) -> Engine:
        if self.backend == "numpy":
            design, rows = self._design(record, with_lineage), self.rows(record)
            return PlainEngine(design, self.noise(design, rows, n_particles), rows, int(n_particles))
        from pfcore.engines.compiled.engine import CompiledEngine  # LLVM is slow to load.

        program, seconds = self._program(record, with_lineage), self.cost(n_particles).seconds
        return CompiledEngine(program, self.rows(record), int(n_particles), seconds, not self.is_open_ended)

    def engine_with_parameters(self, traced: Any, record: Record, n_particles: int) -> Engine:
        """A compiled engine for the same model, traced with the symbols `traced.parameters`."""
        general = copy.copy(self)
        general.model = copy.copy(self.model)
        general.model.traced = traced
        return general.engine(record, n_particles)

    def uses_threads(self, n_particles: int) -> bool:
        """Whether one compiled run is shared among several threads."""
        return Layout(self._program(self.sample), n_particles, len(self.sample)).n_threads > 1

    def fingerprint(self) -> dict[str, Any]:
        code = {"model": self.model.fingerprint()} if self.model.stands_in else {}
        return fingerprint_of(self.options, self.backend) | code

    def cost(self, n_particles: int) -> Cost:
        if n_particles not in self._costs:
            if self.backend == "numpy":
                cost = self.numpy_cost(n_particles)
            else:
                n_rows = None if self.is_open_ended else len(self.sample)
                layout = Layout(self._program(self.sample), int(n_particles), n_rows)
                cost = Cost(self._price.seconds(n_particles), layout.n_bytes)
            redraws = getattr(self.options, "threshold", None)
            self._costs[n_particles] = cost._replace(is_firm=cost.is_firm and not redraws)
        return self._costs[n_particles]

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        reports, seconds = self.engine(record, n_particles).run(seed, np.asarray(replications, np.int64))
        return Runs(as_stored(reports), seconds)

    @cached_property
    def _prepared(self) -> dict[Any, Any]:
        return {}

    @cached_property
    def _price(self) -> Any:
        program = self._program(self.sample)
        return program.price(program.table(self.rows(self.sample), 1))

    def _design(self, record: Record, with_lineage: bool) -> Design:
        if (key := ("design", self.design_key(record), with_lineage)) not in self._prepared:
            design = self.design(record)
            self._prepared[key] = (
                design._replace(filter=extensions.Lineage(design.filter)) if with_lineage else design
            )
        return self._prepared[key]

    def _program(self, record: Record, with_lineage: bool = False) -> Program:
        if (key := ("program", self.design_key(record), with_lineage)) not in self._prepared:
            design, channels = self._design(record, with_lineage), self.rows(record).channels
            self._prepared.setdefault(key, Program(design, self.model.traced, channels))
        return self._prepared[key]


def as_stored(reports: Reports) -> dict[str, np.ndarray]:
    """The variables of replications.zarr, from an engine's reports by replication and time."""
    terms = reports["log_predictive"]
    return reports | {
        # In order, as a filter that is stepped adds them.
        "log_likelihood": terms.cumsum(axis=1)[:, -1],
        "exhausted": reports["exhausted"].sum(axis=1, dtype=np.int32),
        "status": np.where(terms[:, -1] > -np.inf, Status.OK, Status.COLLAPSED).astype(np.int8),
    }


class DiscreteTime(ParticleFamily):
    def refuse_misfits(self) -> None:
        refuse_misfits(self.options, self.model, None if self.is_open_ended else len(self.sample))
        if self.options.smoother == "paris":
            warn_if_paris_cannot_move(self.model, self.sample)
        if self._derivation:
            self.has_paths = False
            self._design(self.sample, with_lineage=False)  # It refuses a Kalman filter that is too large.
        elif self.options.marginalise:
            warn(
                f"marginalise: no component of {self.model.name} is linear and Gaussian given the rest, "
                "so none is marginalised"
            )

    @cached_property
    def _derivation(self) -> Derivation | None:
        if not self.options.marginalise:
            return None
        derivation = chosen_derivation(self.model, self.sample, self.options.marginalise)
        return derivation if derivation.linear else None

    @cached_property
    def _marginalisable(self) -> tuple[str, ...]:
        return marginalisable(self.model, self.sample)

    def theory(self) -> Theory:
        unbiased = SCHEMES[self.options.resampling].unbiased
        theory = particle_theory(self.options.changed(), self.wrong_parameters, unbiased_resampling=unbiased)
        if not (derivation := self._derivation):
            return theory._replace(marginalisable=self._marginalisable)
        return theory._replace(
            marginalised=tuple(derivation.names[k] for k in derivation.linear),
            uses_particles=len(derivation.linear) < self.model.dimension,
            weights=None,
            has_conditions=False,
        )

    def design_key(self, record: Record) -> Any:
        """Whether a fixed lag reaches back to the start of the record."""
        smoother = self.options.smoother
        return isinstance(smoother, dict) and not self.is_open_ended and smoother["lag"] >= len(record)

    def design(self, record: Record) -> Design:
        options, model, n_values = self.options, self.model, len(self.functionals)
        guided = options.proposal != "bootstrap" and model.provides("proposal")
        fk: FeynmanKac = ParticleFilter(
            model.dimension, self.formulas, guided, options.proposal == "auxiliary"
        )
        if self._derivation:
            fk = MarginalisedFilter(model.traced, self._derivation, self.functionals)
        if options.move:
            fk = extensions.Moves(fk, options.move)
        if options.jitter:
            fk = extensions.Jitter(fk, options.jitter)
        if options.smoother == "path" or self.design_key(record):
            fk = extensions.PathSmoother(fk, n_values)
        elif options.smoother == "paris":
            fk = extensions.Paris(fk, n_values, model.provides("x_previous"))
        elif options.smoother:
            fk = extensions.LagSmoother(fk, n_values, options.smoother["lag"])
        if options.variance is not None:
            fk = extensions.ErrorBars(
                fk, n_values, "founder" if options.variance == "chan_lai" else options.variance
            )
        return self.designed(fk, options.policy())

    def numpy_cost(self, n_particles: int) -> Cost:
        options, steps = self.options, len(self.sample)
        draws = 1 + options.move + (options.proposal != "bootstrap") + 2 * (options.smoother == "paris")
        lag = options.smoother["lag"] if isinstance(options.smoother, dict) else options.variance
        kept = lag if isinstance(lag, int) else 20 * (lag == "adaptive")
        kept = (kept if self.is_open_ended else min(steps, kept)) * len(self.functionals)
        seconds, size = self.model.numpy_cost(n_particles)
        return Cost(
            steps * (draws * seconds + kept * (3e-6 + 4e-9 * n_particles)),
            size + 16 * kept * n_particles,
            self.model.traced is not None,
        )


class ContinuousTime(ParticleFamily):
    @staticmethod
    def serves(model: LoadedModel) -> bool:
        return model.is_diffusion

    def refuse_misfits(self) -> None:
        for name in self.options.changed():
            if name not in (*IN_BOTH, *CONTINUOUS_ONLY):
                raise PfcoreError(
                    f"{name}: applies in discrete time only, and {self.model.name} is a Diffusion"
                )
        if (scheme := self.options.resampling) not in ("tree", "multinomial"):
            raise PfcoreError(
                f'resampling: a diffusion is corrected by "tree" or "multinomial", not "{scheme}"'
            )
        self.design_key(self.sample)

    def theory(self) -> Theory:
        return particle_theory(self.options.changed(), self.wrong_parameters, continuous=True)

    def design_key(self, record: Record) -> Any:
        assert record.clock is not None
        return euler_steps(record.clock, self.options.steps, self.options.correction_interval)

    def rows(self, record: Record) -> Record:
        return replace(
            record, observations=self.design_key(record).observed(record.observations, record.clock)
        )

    def design(self, record: Record) -> Design:
        options, steps = self.options, self.design_key(record)
        fk = GeneralisedFilter(
            self.model.name, self.functionals, steps.dt, options.alpha, options.beta or 0.0
        )
        timing = Timing(steps.report_every, steps.correct_every, steps.dt, steps.dt)
        return Design(fk, options.policy(), timing, [each.text for each in self.functionals])

    def cost(self, n_particles: int) -> Cost:
        self.options.alpha_at(n_particles)
        return super().cost(n_particles)


# Runs that also keep their particles, or one path through them.

_Generation = tuple[np.ndarray, np.ndarray]
"""The particles of one report: the index of each one's ancestor at the previous report, and its state."""


def bytes_kept(algorithm: Any, record: Record, n_particles: int, n_runs: int, keep: Collection[str]) -> int:
    n_times, d = len(record.report_times), algorithm.model.dimension
    clouds = 8 * n_times * capacity(getattr(algorithm.options, "resampling", ""), n_particles) * (d + 1)
    return n_runs * clouds * ("particles" in keep) + (clouds + 8 * n_runs * n_times * d) * (
        "trajectory" in keep
    )


def run_and_keep(
    algorithm: Any,
    record: Record,
    n_particles: int,
    replications: np.ndarray,
    seed: int,
    keep: Collection[str],
) -> dict[str, np.ndarray]:
    """The numbers of `algorithm.run`, with `trajectory`, or `particles` and `weights`, or all three.

    A population that varies is padded with particles of NaN and weight zero. So is a collapsed run.
    """
    wants_path, wants_clouds = "trajectory" in keep, "particles" in keep
    engine = algorithm.engine(record, n_particles, with_lineage=wants_path)
    shape, d = (len(replications), len(record.report_times)), algorithm.model.dimension
    room = capacity(getattr(algorithm.options, "resampling", ""), n_particles) * wants_clouds
    particles, weights = np.full((*shape, room, d), np.nan), np.zeros((*shape, room))
    paths, runs, largest = np.full((*shape, d * wants_path), np.nan), [], n_particles
    for run, replication in enumerate(replications):
        state, reports = engine.start(seed, replication), []
        generations: list[_Generation] = []
        for time in range(shape[1]):
            x = engine.particles(state) if wants_path and time and record.clock else None
            ancestors = None
            for _ in range(engine.design.timing.report_every):
                reports.append(engine.advance(state, state.row + 1))
                if wants_path and not state.collapsed:
                    own = engine.field(state, ANCESTOR)[0].astype(np.intp)
                    ancestors = own if ancestors is None else ancestors[own]
            if state.collapsed:
                continue
            if ancestors is not None:
                generations.append(
                    (ancestors, engine.field(state, "parent") if x is None else x[:, ancestors])
                )
            if wants_clouds:
                size = len(found := engine.weights(state))
                particles[run, time, :size], weights[run, time, :size] = engine.particles(state).T, found
                largest = max(largest, size)
        runs.append({name: np.concatenate([each[name] for each in reports]) for name in reports[0]})
        if wants_path and not state.collapsed and len(last := engine.weights(state)):
            paths[run] = _path(generations, engine.particles(state), last, state.key)
    values = as_stored({name: np.stack([each[name] for each in runs]) for name in runs[0]})
    if wants_clouds:
        values |= {"particles": particles[:, :, :largest], "weights": weights[:, :, :largest]}
    return values | ({"trajectory": paths} if wants_path else {})


def _path(generations: list[_Generation], x: np.ndarray, weights: np.ndarray, key: RunKey) -> np.ndarray:
    """(time, component): the line of descent of one particle, which is drawn by the final weights."""
    index = generator(Use.TRAJECTORY, *key).choice(len(weights), p=weights)
    path = [x[:, index]]
    for ancestors, states in generations[:0:-1]:
        path.append(states[:, index])
        index = ancestors[index]
    return np.array(path[::-1])
