"""The particle reference: a pool of independent runs with far more particles than the filters that it judges.

This module chooses the pool's size and filter, and cuts its runs into tasks. A pilot of each candidate filter
comes first, and then the runs of the best one and those that test it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfcore.algorithms.protocol import Algorithm
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.functionals import parse_functionals
from pfcore.errors import ModelError, PfcoreError
from pfcore.limits import MAX_REPLICATIONS
from pfcore.models.record import Clock, Record
from pfcore.reference import pooling
from pfcore.reference.methods import ReferenceSettings
from pfcore.reference.pooling import surprise
from pfcore.reference.result import Arrays, Exact, Task
from pfcore.variables import Status

RUNS = 32
_ABOVE_THE_LADDER = 16
_LEAST, _MOST = 2**14, 2**21  # particles in one run
_SPARE_SECONDS = 20.0  # what a pool may cost before it stops being larger than the ladder needs
_FINER_STEPS, _MIN_STEPS = 8, 512


class Size(NamedTuple):
    n_particles: int
    runs: int


def pool_size(
    largest: int, seconds: Callable[[int], float], n_particles: int | None = None, runs: int | None = None
) -> Size:
    """Choose the size for filters of up to `largest` particles. The user may have fixed either number."""
    wanted = _ABOVE_THE_LADDER * largest
    if n_particles is None:
        least = _LEAST
        while least > wanted and (runs or RUNS) * seconds(least) > _SPARE_SECONDS:
            least //= 2
        n_particles = max(min(max(wanted, least), _MOST), largest)
        return Size(n_particles, runs or RUNS * math.ceil(wanted / n_particles))
    return Size(n_particles, runs or RUNS)


def rival_options(algorithms: Sequence[Algorithm], has_proposal: bool) -> list[dict[str, Any]]:
    """The options of the candidates for the pool: the study's filters, without what would bias them."""
    rivals: list[dict[str, Any]] = [{"resampling": "systematic"}]
    for algorithm in algorithms:
        theory, options = algorithm.theory(), algorithm.options.changed()
        # A filter that says nothing of its weights may well use the model's proposal.
        weights = theory.weights or ("guided" if has_proposal and theory.uses_particles else "bootstrap")
        kept = {} if weights == "bootstrap" else {"proposal": weights}
        if theory.faster:
            kept["algorithm"] = options["algorithm"]
        else:
            kept["resampling"] = "systematic"
            if theory.weights and "ess_threshold" in options:
                kept["ess_threshold"] = options["ess_threshold"]
        if kept not in rivals:
            rivals.append(kept)
    return rivals


def restart_rows(rows: int) -> list[int]:
    """Choose the starting rows of the runs that skip the start of a record.

    They are evenly spread, and closer together near both ends.
    """
    near_end = {round(1.5**power) for power in range(math.ceil(math.log(rows, 1.5)))}
    starts = {*near_end, *(rows - gap for gap in near_end), *(rows * part // 8 for part in range(8))}
    return sorted(start for start in starts if 0 < start < rows)


def euler_steps(clock: Clock, finest: int) -> tuple[int, int]:
    """Return the pool's Euler steps, for filters that take up to `finest`, and the steps that measure its
    bias.

    The first exceeds the record's own steps if those leave no room for a coarser scheme.
    """
    counts = _step_counts(clock)
    enough = min(max(_FINER_STEPS * finest, _MIN_STEPS), clock.steps)
    fine = min(count for count in counts if count >= enough)
    coarser = [count for count in counts if 3 * count <= fine]
    return (fine, coarser[-1]) if coarser else (4 * clock.steps, fine)


def _step_counts(clock: Clock) -> list[int]:
    """The numbers of steps that divide the record and land on every report."""
    per_report = clock.steps // clock.n_reports
    small = [count for count in range(1, math.isqrt(per_report) + 1) if per_report % count == 0]
    return sorted({clock.n_reports * count for count in (*small, *(per_report // count for count in small))})


_PILOT_RUNS, _PILOT_SHARE = 16, 16
_TASK_SECONDS = 1.0
_STAGES = ("pool", "coarse", "pilot", "smoother", "restart")
_MOST_COMPONENTS = 16  # of the state, that are watched beside the functionals


class Pool:
    """A pool that is accurate enough to judge the filters `judged` with up to `largest` particles.

    Unless `checked`, it makes none of the runs that test it, and always counts as reliable.
    """

    def __init__(
        self,
        model: LoadedModel,
        sample: Record,
        functionals: Sequence[str],
        settings: ReferenceSettings,
        largest: int,
        judged: Sequence[Algorithm] = (),
        smoothed: bool = False,
        checked: bool = True,
    ) -> None:
        self.functionals, self._checked = list(functionals), checked
        components = [item.text for item in parse_functionals(None, model)] if checked else []
        components = components[:: len(components) // (_MOST_COMPONENTS + 1) + 1]
        self._names = list(dict.fromkeys([*functionals, *components]))
        self._components = [self._names.index(text) for text in components]
        with_squares = [*self._names, *(f"({text}\n)**2" for text in self._names)]
        self._times = sample.report_times if sample.clock else None
        self._restarts = restart_rows(len(sample.report_times)) if checked else []
        options: dict[str, list[dict[str, Any]]] = {}
        #: How many of the pool's Euler steps there are to one of the record's, if more than one.
        self._refinement = 1
        if sample.clock is not None:
            finest = max((getattr(item.options, "steps", None) or len(sample) for item in judged), default=0)
            fine, coarse = euler_steps(sample.clock, finest)
            self._refinement = max(fine // len(sample), 1)
            asked = {"proposal": settings.proposal} if settings.proposal else {}
            for stage, steps in (("pool", fine), ("coarse", coarse)):
                options[stage] = [{"resampling": "tree", "steps": steps, **asked}]
        elif settings.proposal:
            options["pool"] = [{"resampling": "systematic", "proposal": settings.proposal}]
        else:
            options["pool"] = rival_options(judged, model.provides("proposal"))
        sample, backend = self._refined(sample), {"backend": "numpy"} if model.obstacle else {}

        def built(texts: Sequence[str], choices: Sequence[dict[str, Any]]) -> list[Algorithm]:
            """Build those of the candidate filters that the model allows, and raise an error if there is
            none.
            """
            found, problems = [], []
            for choice in choices:
                try:
                    found.append(make_algorithm(model, sample, texts, read_options(backend | choice)))
                except PfcoreError as error:
                    problems.append(error)
            if not found:
                raise type(problems[-1])(f"reference: {problems[-1]}")
            return found

        self._filters = {stage: built(with_squares, choices) for stage, choices in options.items()}
        if smoothed:
            smoothers = [{"resampling": "systematic", "smoother": name} for name in ("paris", "path")]
            self._filters["smoother"] = built(functionals, smoothers)[:1]
        rivals = self._filters["pool"]
        self.size = pool_size(largest, lambda n: rivals[0].cost(n).seconds, settings.particles, settings.runs)
        rivals = [rivals[0], *filter(self._takes_size, rivals[1:])]
        self._filters |= dict.fromkeys(("pool", "pilot", "restart"), rivals)

    def _takes_size(self, algorithm: Algorithm) -> bool:
        try:
            algorithm.cost(self._particles("pool")), algorithm.cost(self._particles("pilot"))
        except PfcoreError:
            return False
        return True

    def _particles(self, stage: str) -> int:
        size = self.size.n_particles
        return max(size // _PILOT_SHARE, min(size, 64)) if stage in ("pilot", "restart") else size

    def _refined(self, record: Record) -> Record:
        if record.clock is None or (parts := self._refinement) == 1:
            return record
        clock = record.clock.model_copy(update={"steps": parts * len(record)})
        return replace(record, observations=np.repeat(record.observations / parts, parts, 0), clock=clock)

    def fingerprint(self) -> list[Any]:
        filters = {stage: [item.fingerprint() for item in group] for stage, group in self._filters.items()}
        return [*self.size, filters, self._names, self._restarts]

    def _batches(self, stage: str, rival: int = 0) -> list[Task]:
        runs = {"pilot": _PILOT_RUNS, "restart": len(self._restarts)}.get(stage, self.size.runs)
        seconds = self._filters[stage][rival].cost(self._particles(stage)).seconds
        size = int(np.clip(_TASK_SECONDS / max(seconds, 1e-9), 1, max(runs // 2, 1)))
        spans = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
        return [Task(stage, seconds * len(span), rival, span) for span in spans]

    def _sample(self, done: Mapping[Task, Arrays], stage: str, rival: int = 0) -> pooling.PooledRuns:
        return pooling.joined([pooling.PooledRuns(**done[task]) for task in self._batches(stage, rival)])

    def _pilots(self) -> list[Task]:
        """The runs that choose among several rivals."""
        count = len(self._filters["pool"])
        return [task for rival in range(count) for task in self._batches("pilot", rival)] if count > 1 else []

    def _best(self, done: Mapping[Task, Arrays]) -> int:
        if (count := len(self._filters["pool"])) == 1:
            return 0
        pilots = [self._sample(done, "pilot", rival) for rival in range(count)]
        return pooling.least_variable(pilots, len(self.functionals))

    def _runs(self, rival: int) -> list[Task]:
        others = [stage for stage in ("coarse", "smoother") if stage in self._filters]
        own = ("pool", "pilot", "restart") if self._checked else ("pool",)
        stages = [*((stage, rival) for stage in own), *((stage, 0) for stage in others)]
        return [task for stage in stages for task in self._batches(*stage)]

    @property
    def seconds(self) -> float:
        tasks = dict.fromkeys(self._pilots() + self._runs(len(self._filters["pool"]) - 1))
        return sum(task.seconds for task in tasks)

    def tasks(self, done: Mapping[Task, Arrays]) -> list[Task]:
        pilots = [task for task in self._pilots() if task not in done]
        return pilots or [task for task in self._runs(self._best(done)) if task not in done]

    def run(self, task: Task, record: Record, seed: int) -> Arrays:
        # No study has these replications, so the reference shares no stream with what it judges.
        first = MAX_REPLICATIONS + _STAGES.index(task.stage) * max(self.size.runs, _PILOT_RUNS)
        algorithm, n_particles = self._filters[task.stage][task.rival], self._particles(task.stage)
        if task.stage == "restart":
            runs_from = [(self._restarts[run], first + run) for run in task.runs]
            terms = [self._restarted(algorithm, record, row, run, seed) for row, run in runs_from]
            return {"log_predictive": np.array(terms)}
        try:
            runs = algorithm.run(self._refined(record), n_particles, first + np.array(task.runs), seed).values
        except ModelError as error:
            raise ModelError(f"reference: {error}") from None
        return pooling.PooledRuns(
            runs["estimate"], runs["log_predictive"], runs["status"] == Status.OK
        )._asdict()

    def _restarted(self, algorithm: Algorithm, record: Record, row: int, run: int, seed: int) -> np.ndarray:
        """The log predictives of a run that takes everything before `row` as missing, and NaN up to there."""
        terms, observations = np.full(len(record.report_times), np.nan), record.observations.copy()
        observations[: row * (len(record) // len(terms))] = np.nan
        later = self._refined(replace(record, observations=observations))
        # Without observations to hold them, the particles may leave the range in which the model is valid.
        with suppress(PfcoreError), np.errstate(all="ignore"):
            runs = algorithm.run(later, self._particles("restart"), np.array([run]), seed)
            terms[row:] = runs.values["log_predictive"][0, row:]
        return terms

    def _doubt(self, done: Mapping[Task, Arrays], pooled: Exact, forecast: np.ndarray) -> str:
        best = self._best(done)
        evidence = pooling.Evidence(
            runs=self._sample(done, "pool", best),
            smaller=self._sample(done, "pilot", best),
            names=self._names,
            components=self._components,
            log_predictive=pooled.log_predictive,
            surprise=surprise(pooled.log_predictive, forecast),
            restarted=[
                run for task in self._batches("restart", best) for run in done[task]["log_predictive"]
            ],
            times=self._times,
        )
        return pooling.doubt(evidence)

    def finish(self, done: Mapping[Task, Arrays], forecast: np.ndarray) -> tuple[Exact, str]:
        """Return the pooled filter and a sentence that describes it.

        `forecast` is the record's plain forecast.
        """
        best, (n_particles, runs) = self._best(done), self.size
        algorithm = self._filters["pool"][best]
        result = pooling.pooled_filter(self._sample(done, "pool", best), n_particles, self.functionals)
        if "coarse" in self._filters:
            coarse = pooling.pooled_filter(self._sample(done, "coarse"), n_particles, self.functionals)
            ratio = algorithm.options.steps / self._filters["coarse"][0].options.steps
            result = pooling.with_euler_bias(result, coarse, ratio)
        if "smoother" in self._filters:
            sums, bound = pooling.mean_and_bound(
                pooling.survivors(self._sample(done, "smoother"), n_particles)
            )
            result = result.having(
                smoothed_sum=sums, smoothed_sum_sd=np.full_like(sums, np.nan), smoothed_sum_error_bound=bound
            )
        if self._checked and (doubt := self._doubt(done, result, forecast)):
            result = pooling.without_bounds(result).having(doubt=np.array(doubt))
        kind = " ".join(filter(None, [algorithm.theory().weights, algorithm.name]))
        return result, f"It pools {runs} runs of the {kind} filter, each with {n_particles} particles."
