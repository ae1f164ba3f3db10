"""The particle loop in NumPy.

`PlainEngine.filter_row` is one pass of Algorithm 1 of Hu, Schön and Ljung, and with a threshold of their
modified filter. A row starts with the resampling that the paper puts at the end of the row before, so that
between two rows the state holds the weighted particles.
"""

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from pfcore.backends.faults import during
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.state_space import Use, generator
from pfcore.engines.feynman_kac import ANCESTOR, FOUNDER, Design
from pfcore.engines.plain.cloud import ArrayStep, Cloud, weighted_mean
from pfcore.engines.plain.collectives import Outcome, implemented
from pfcore.engines.protocol import (
    Arrival,
    Key,
    Phase,
    Report,
    Reports,
    RunKey,
    State,
    blank_reports,
    not_finite,
)
from pfcore.errors import ModelError
from pfcore.models.record import Record
from pfcore.resampling import SCHEMES


@dataclass(eq=False)
class PlainState(State):
    key: RunKey
    row: int = 0
    phase: Phase = Phase.UNSTARTED
    cloud: Any = None
    #: The log of the mean weight that the cloud has gained since it was last normalised.
    log_mean: float = 0.0
    #: The log-likelihood since the last report, and the settled part of the estimates.
    unreported: float = 0.0
    settled: Any = 0.0
    memory: dict[str, Any] = field(default_factory=dict)
    rng: Any = None
    second_rng: Any = None
    #: In the middle of a row: the parents, and the first prediction from them.
    parents: Cloud | None = None
    drawn: Cloud | None = None

    @property
    def collapsed(self) -> bool:
        return self.phase == Phase.COLLAPSED

    @property
    def newest(self) -> Cloud:
        return next(cloud for cloud in (self.drawn, self.parents, self.cloud) if cloud is not None)

    def reseed(self) -> None:
        self.rng, self.second_rng = generator(Use.FILTER, *self.key), None

    def _duplicate(self) -> Self:
        rng, second_rng = copy.deepcopy((self.rng, self.second_rng))
        return replace(self, memory=dict(self.memory), rng=rng, second_rng=second_rng)


class Noise(Protocol):
    """Where the randomness comes from: independent draws, or a set of quasi-random points."""

    #: Whether even equally weighted particles are resampled.
    always_resamples: bool

    def space(self, record: Record) -> Any:
        """The model on a record, as a state space that draws from what `source` gives."""

    def source(self, state: PlainState) -> Any: ...

    def ancestors(self, cloud: Cloud, step: ArrayStep) -> np.ndarray: ...


class IndependentDraws:
    always_resamples = False

    def __init__(self, model: LoadedModel, scheme: str, record: Record) -> None:
        self.scheme, self._first = scheme, model.on(record)
        if model.traced is None:  # Such a space learns the layout of its states from `initial`.
            with during(""):
                self._first.initial(1, generator(Use.PROBE, 0))

    def space(self, record: Record) -> Any:
        return self._first if record is self._first.record else self._first.on(record)

    def source(self, state: PlainState) -> np.random.Generator:
        return state.rng

    def ancestors(self, cloud: Cloud, step: ArrayStep) -> np.ndarray:
        return SCHEMES[self.scheme].draw(cloud.weights, step.n_particles, step.rng)


class PlainEngine:
    def __init__(self, design: Design, noise: Noise, record: Record, n_particles: int) -> None:
        self.design, self.noise, self.record, self.n = design, noise, record, n_particles
        self.filter, self.policy, self.timing = design.filter, design.policy, design.timing
        self.collectives = [implemented(each, self.policy) for each in self.filter.collectives]
        self._space = noise.space(record)

    def filter_row(self, state: PlainState, step: ArrayStep) -> Report | None:
        """Resample, predict, weigh and estimate."""
        previous = state.cloud if state.phase == Phase.WEIGHTED else None
        parents = self.select(state, step) if state.parents is None else state.parents
        drawn, state.parents, state.drawn = state.drawn, None, None
        log_threshold = -math.inf if np.isnan(step.y).all() else self.policy.log_threshold(step.row, self.n)
        for redraws in range(self.policy.max_redraws + 1):
            cloud = self.predict(self.mix(parents, step), step) if redraws or drawn is None else drawn
            log_mean = cloud.log_total - math.log(self.n) if self._weighs(step.row) else 0.0
            if log_mean >= log_threshold:
                break
        report = {"redraws": redraws, "exhausted": log_mean < log_threshold}
        return self.estimate(state, Outcome(cloud, log_mean, previous, report, state.memory), step)

    def select(self, state: PlainState, step: ArrayStep) -> Cloud:
        """The parents of this row's particles. Their weights sum to N, at least on average."""
        cloud, resampled = state.cloud, state.phase == Phase.RESAMPLED
        cloud = cloud.changed(self._numbered(ANCESTOR, len(cloud)))
        is_due = state.phase == Phase.WEIGHTED or self.filter.looks_ahead or self.noise.always_resamples
        offspring = None
        if is_due and step.row % self.timing.resample_every == 0 and not step.observes_start:
            if state.phase == Phase.WEIGHTED:
                cloud = self._prepared_for_resampling(cloud)
            offspring = self.offspring(cloud, state.log_mean, step, self.filter.looks_ahead)
        cloud = cloud.changed({}, cloud.log_weights - state.log_mean) if offspring is None else offspring
        if state.phase != Phase.FRESH:
            cloud = self.refresh(cloud, step, resampled or offspring is not None)
        return cloud

    def offspring(self, cloud: Cloud, log_mean: float, step: ArrayStep, looks_ahead: bool) -> Cloud | None:
        """Gives None where the effective sample size is high enough, or no particle has any weight."""
        ahead = self.filter.lookahead(self._on(cloud, step), cloud.fields) if looks_ahead else None
        first_stage = cloud if ahead is None else cloud.changed({}, cloud.log_weights + ahead)
        if first_stage.log_total == -math.inf:
            return None
        if self.policy.ess_threshold is not None and first_stage.ess >= self.policy.ess_threshold * self.n:
            return None
        if self.filter.before_resampling:
            cloud = cloud.changed(self.filter.before_resampling(self._on(cloud, step), cloud.fields))
        ancestors = self.noise.ancestors(first_stage, step)
        if ahead is None:
            return cloud.taken(ancestors, np.zeros(len(ancestors)))
        return cloud.taken(ancestors, first_stage.log_total - math.log(self.n) - log_mean - ahead[ancestors])

    def refresh(self, cloud: Cloud, step: ArrayStep, resampled: bool) -> Cloud:
        for change, times, only_after_resampling in self.filter.refreshments:
            for _ in range(times if resampled or not only_after_resampling else 0):
                fields, gain = change(self._on(cloud, step), cloud.fields)
                cloud = cloud.changed(fields, _plus(cloud.log_weights, gain))
        return cloud

    def mix(self, cloud: Cloud, step: ArrayStep) -> Cloud:
        """Hu's alpha = (1 - mixing) I + mixing / N: a parent may be swapped for one drawn uniformly."""
        if not self.policy.mixing or not (n := len(cloud)):
            return cloud
        swapped = step.rng.random(n) < self.policy.mixing
        chosen = np.where(swapped, step.rng.integers(n, size=n), np.arange(n))
        return cloud.taken(chosen, cloud.log_weights[chosen])

    def predict(self, parents: Cloud, step: ArrayStep) -> Cloud:
        fields, log_potential = self.filter.propagate(self._on(parents, step), parents.fields)
        return parents.changed(fields, _plus(parents.log_weights, log_potential))

    def estimate(self, state: PlainState, outcome: Outcome, step: ArrayStep) -> Report | None:
        """Make the weighted cloud the state, and report from it."""
        reports = (step.row + 1) % self.timing.report_every == 0
        step = replace(step, size=len(outcome.cloud))
        for collective in self.collectives:
            if outcome.log_mean > -math.inf:
                state.second_rng = state.second_rng or generator(Use.SMOOTHING, *state.key)
                collective.after_weighing(outcome, replace(step, rng=state.second_rng))
        state.cloud, state.log_mean = outcome.cloud, outcome.log_mean
        state.unreported += outcome.log_mean
        if outcome.log_mean == -math.inf:
            state.phase, state.cloud = Phase.COLLAPSED, state.cloud.changed({}, np.full(step.size, -math.inf))
            return self._collapsed()._replace(
                **{key: outcome.report[key] for key in ("redraws", "exhausted")}
            )
        state.phase = Phase.WEIGHTED
        if not reports:
            return None
        report: dict[str, Any] = {"ess": outcome.cloud.ess, "log_predictive": state.unreported}
        report |= outcome.report
        state.unreported, behind = 0.0, outcome.cloud
        if outcome.is_resampled:
            state.phase, state.log_mean = Phase.RESAMPLED, 0.0
        elif self.policy.estimate == "resampled":
            offspring = self.offspring(self._prepared_for_resampling(behind), state.log_mean, step, False)
            if offspring is not None:
                state.cloud, state.phase, state.log_mean = offspring, Phase.RESAMPLED, 0.0
                # A branching population that has just died out leaves only the weighted cloud.
                behind = offspring if len(offspring) else behind
        report["estimate"] = self._means(state, behind, step)
        return Report(**report)

    def start(self, seed: int, replication: int) -> PlainState:
        state = PlainState(RunKey(seed, self.record.number, self.n, int(replication)))
        state.reseed()
        return state

    def restart(self, row: int, particles: np.ndarray, seed: Key) -> PlainState:
        state = replace(self.start(0, 0), row=row).copy(seed)
        self._populate(state, {"x": np.array(particles, np.float64)})
        return state

    def advance(self, state: PlainState, stop: int) -> Reports:
        every, first = self.timing.report_every, state.row
        reports = self._blank((stop // every - first // every,))
        self._begin(state, self._space, 0)
        for row in range(first, stop):
            if state.collapsed:
                break
            if (report := self._take(state, self._space, row)) and row // every < stop // every:
                for name, values in reports.items():
                    values[row // every - first // every] = getattr(report, name)
        state.row = stop
        return reports

    def step(self, state: PlainState, arrival: Arrival) -> Report | None:
        if state.collapsed:
            state.row += 1
            return self._collapsed()
        space = self.noise.space(piece := arrival.piece())
        self._begin(state, space, len(piece) - 1)
        return self._take(state, space, len(piece) - 1)

    def run(self, seed: int, replications: np.ndarray) -> tuple[Reports, float]:
        started, reports = time.thread_time(), self._blank((len(replications), self._n_reports))
        for place, replication in enumerate(replications):
            for name, values in self.advance(self.start(seed, replication), len(self.record)).items():
                reports[name][place] = values
        return reports, time.thread_time() - started

    def resample(self, state: PlainState) -> None:
        self._begin(state, self._space, 0)
        if state.parents is None and not state.collapsed:
            with during(str(state.key)):
                state.parents = self.select(state, self._step(state, self._space, state.row))

    def draw(self, state: PlainState) -> None:
        self.resample(state)
        if state.parents is not None:
            step = self._step(state, self._space, state.row)
            with during(str(state.key)):
                state.drawn = self.predict(self.mix(state.parents, step), step)

    def log_weights(self, state: PlainState) -> np.ndarray:
        return state.newest.log_weights.copy()

    def splice(self, states: Sequence[PlainState], source: np.ndarray, slot: np.ndarray) -> PlainState:
        def spliced(clouds: list[Any]) -> Cloud:
            own = (name for name in self.filter.fields if name not in self.filter.shared)
            fields = {
                name: np.array([each.fields[name] for each in clouds])[source, :, slot].T for name in own
            }
            return clouds[0].changed(fields, np.array([each.log_weights for each in clouds])[source, slot])

        parents, drawn = spliced([each.parents for each in states]), spliced([each.drawn for each in states])
        return replace(states[0].copy(), parents=parents, drawn=drawn)

    def field(self, state: PlainState, name: str) -> np.ndarray:
        return state.newest.fields[name].copy()

    def particles(self, state: PlainState) -> np.ndarray:
        return self.field(state, "x")

    def weights(self, state: PlainState) -> np.ndarray:
        return state.newest.weights.copy()

    @property
    def _n_reports(self) -> int:
        return len(self.record) // self.timing.report_every

    def _begin(self, state: PlainState, space: Any, place: int) -> None:
        if state.phase == Phase.UNSTARTED:
            with during(str(state.key)):
                self._populate(state, self.filter.start(self._step(state, space, place)))

    def _populate(self, state: PlainState, fields: dict[str, np.ndarray]) -> None:
        zeros = {name: np.zeros((size, self.n)) for name, size in self.filter.fields.items()}
        fields = zeros | fields | self._numbered(FOUNDER, self.n)
        state.cloud, state.phase = (
            Cloud({}, np.zeros(self.n), self.filter.shared).changed(fields),
            Phase.FRESH,
        )

    def _take(self, state: PlainState, space: Any, place: int) -> Report | None:
        with during(str(state.key)):
            report = self.filter_row(state, self._step(state, space, place))
        state.row += 1
        return report

    def _step(self, state: PlainState, space: Any, place: int) -> ArrayStep:
        y, start_row = space.record.observations[place], -1 if self.timing.first else 0
        return ArrayStep(space, place, state.row, self.n, self.n, self.noise.source(state), y, start_row)

    def _on(self, cloud: Cloud, step: ArrayStep) -> ArrayStep:
        """The step for those particles of a cloud that have any weight."""
        step = step if step.size == len(cloud) else replace(step, size=len(cloud))
        return step.only(cloud.log_weights > -math.inf)

    def _weighs(self, row: int) -> bool:
        return (row + 1) % self.timing.report_every == 0 or (row + 1) % self.timing.resample_every == 0

    def _numbered(self, name: str, n: int) -> dict[str, np.ndarray]:
        return {name: np.arange(float(n))[None]} if name in self.filter.fields else {}

    def _prepared_for_resampling(self, cloud: Cloud) -> Cloud:
        for collective in self.collectives:
            cloud = collective.before_resampling(cloud)
        return cloud

    def _means(self, state: PlainState, cloud: Cloud, step: ArrayStep) -> np.ndarray:
        values = self.filter.values(replace(step, size=len(cloud)), cloud.fields)
        means, count = weighted_mean(values, cloud.weights), len(self.design.functionals)
        estimate = state.settled + means[:count]
        if self.filter.settles:
            state.settled = state.settled + means[count:]
        if not (finite := np.isfinite(estimate)).all():
            text = self.design.functionals[int(finite.argmin())]
            raise ModelError(not_finite(text, self.timing.time(step.row), state.key))
        return estimate

    def _blank(self, shape: tuple[int, ...]) -> Reports:
        return blank_reports(shape, len(self.design.functionals), self.design.reports_variance)

    def _collapsed(self) -> Report:
        blank: dict[str, Any] = {name: values[()] for name, values in self._blank(()).items()}
        return Report(**blank)


def _plus(log_weights: np.ndarray, gain: Any) -> np.ndarray:
    """A particle of weight zero stays so, whatever it gains."""
    total = log_weights + gain
    return (
        total
        if log_weights.min(initial=0.0) > -math.inf
        else np.where(log_weights > -math.inf, total, -math.inf)
    )
