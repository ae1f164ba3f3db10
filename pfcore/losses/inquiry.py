"""From a budget to an estimate: plain runs for the losses that they show, and trials for the rest.

The work is described as rounds of jobs, so that this process or a cluster can do it. All sizes come from a
model of the cost and never from the clock, so the same seed gives the same numbers anywhere.
"""

import hashlib
import json
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import pdtrc

from pfcore.errors import ModelError, PfcoreError
from pfcore.losses.survey import Survey, effort_for, resamples_independently, survey
from pfcore.losses.trials import Question, Target, Trials, candidates
from pfcore.models.record import Record

ENOUGH_HITS = 10  # effective ones; with fewer there is no estimate
# Among many trials, few effective hits mean that a large weight has turned up, as the standard error shows.
# To withhold those estimates would leave the ones that are too low.
_MANY_TRIALS, _ENOUGH_AMONG_MANY = 150, 5
_COMMON_HITS = (4, 20)  # the range of the pilot's hits from which a loss is only counted
# The shares of a budget for the pilot, and the least and most for the plain runs beside the trials.
_PILOT, _PLAIN = 0.08, (0.12, 0.45)
_FEWEST_PLAIN = 500
_TRIALS_FOR_A_HIT = 20  # a typical number
_ROUNDS = (0.25, 0.75)  # the shares of the two rounds of trials
_FEWEST_RUNS = 40  # from which trials branch
_LONE = 0.4  # the share of the trials for losses that one particle may cause, whose chance is unknown
_ANYWHERE = 0.03  # the share of the trials that is spread evenly over all targets
_JOB_SECONDS, _MOST_JOBS = 0.5, 32  # of one round
_BLOCK_VALUES = 2**19

Arrays = dict[str, np.ndarray]
Result = TypeVar("Result")


class Subject(NamedTuple):
    """A filter on a record."""

    algorithm: Any
    record: Record
    seed: int

    def run_seconds(self, n_particles: int) -> float:
        values = len(self.record.report_times) * len(self.algorithm.functionals)
        return self.algorithm.cost(n_particles).seconds + 4e-8 * values

    def stream(self, *purpose: object) -> int:
        """A seed that no replication of a study has."""
        return int(_digest((self.seed, self.record.number, *purpose))[:15], 16)

    def why_not_steered(self) -> str:
        """Why only plain runs can serve this filter, as a clause. Empty if trials can."""
        algorithm = self.algorithm
        if algorithm.name != "particle" or algorithm.model.is_diffusion:
            return "only the particle filter in discrete time can be steered toward a loss"
        if algorithm.theory().target != "expectation":
            return "a smoother cannot be steered toward a loss"
        return ""


class Job(NamedTuple):
    """The call `function(subject.algorithm, subject.record, *arguments)`, which gives arrays by name."""

    subject: Subject
    function: Callable[..., Arrays]
    arguments: tuple[Any, ...]

    def key(self) -> str:
        """All that its result depends on, beside the model, the record's values and pfcore's code."""
        algorithm = self.subject.algorithm
        filter_key = json.dumps([algorithm.fingerprint(), [each.text for each in algorithm.functionals]])
        return _digest((self.function.__name__, filter_key, self.arguments))


def perform(algorithm: Any, record: Record, function: Callable[..., Arrays], *arguments: Any) -> Arrays:
    """Do a job. It visits states that no replication does, so a fault of the model is a result of its own."""
    try:
        return function(algorithm, record, *arguments)
    except PfcoreError as error:
        return {"fault": np.array(str(error))}


Work = Generator[list[Job], list[Arrays], Result]
"""Yields a round of jobs, is sent their results, and at last returns its own."""


def together(works: Sequence[Work[Result]]) -> Work[list[Result]]:
    """Several pieces of work as one, with their rounds joined."""
    answers: dict[int, Any] = dict.fromkeys(range(len(works)))
    results: dict[int, Result] = {}
    while True:
        rounds = {}
        for place, answer in answers.items():
            try:
                rounds[place] = works[place].send(answer)
            except StopIteration as finished:
                results[place] = finished.value
        if not rounds:
            return [results[place] for place in range(len(works))]
        done = iter((yield [job for jobs in rounds.values() for job in jobs]))
        answers = {place: [next(done) for _ in jobs] for place, jobs in rounds.items()}


def _run_here(jobs: list[Job]) -> list[Arrays]:
    return [perform(*job.subject[:2], job.function, *job.arguments) for job in jobs]


def finish(work: Work[Result], run_jobs: Callable[[list[Job]], list[Arrays]] = _run_here) -> Result:
    answers: Any = None
    while True:
        try:
            jobs = work.send(answers)
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]
        answers = run_jobs(jobs)


def _digest(parts: tuple[Any, ...]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode() + part.tobytes())
        else:
            digest.update((_digest(part) if isinstance(part, tuple) else f"{part};").encode())
    return digest.hexdigest()


def surveyed(
    subject: Subject, exact: np.ndarray, levels: np.ndarray, ladder: Sequence[int], seconds: float
) -> Work[Survey | str]:
    """The survey, or why there is none. The arrays are those of `survey`."""
    effort = effort_for(subject.algorithm, len(subject.record), max(ladder), seconds)
    (fields,) = yield [Job(subject, survey, (exact, levels, min(ladder), effort, subject.stream("survey")))]
    return f"the search for risky rows failed ({fields['fault']})" if "fault" in fields else Survey(**fields)


class Tally(NamedTuple):
    """Sums over independent runs. Arrays are (band, score), and a band includes all those above it."""

    runs: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    #: The sums by the row at which the loss begins: (band, score, row).
    by_row: np.ndarray
    #: For each target alone, (band, score, row, sign): the estimated mean square of a trial's score.
    target_squares: np.ndarray

    @classmethod
    def empty(cls, question: Question) -> "Tally":
        shape = (len(question.levels), 1 + len(question.orders), len(question.exact), 2)
        return cls(np.zeros(()), *(np.zeros(shape[:axes]) for axes in (2, 2, 3, 4)))

    @classmethod
    def of(cls, question: Question, results: Sequence[Arrays]) -> "Tally":
        """The sum of the packed tallies of several jobs."""
        total = cls.empty(question)
        for result in results:
            if "fault" in result:
                raise ModelError(str(result["fault"]))
            for name, array in total._asdict().items():
                array.reshape(-1)[result[f"{name}_at"]] += result[name]
        return total

    def packed(self) -> Arrays:
        """Its entries that are not zero, with their places. They are few, however long the record."""
        places = {name: np.flatnonzero(array) for name, array in self._asdict().items()}
        values = {name: getattr(self, name).ravel()[at] for name, at in places.items()}
        return values | {f"{name}_at": at for name, at in places.items()}

    def below(self, band: int) -> "Tally":
        """Plain runs without the losses from this band up. A run is in one band, so squares subtract too."""
        if band == len(self.sums):
            return self
        arrays = self.sums, self.squares, self.by_row
        sums, squares, by_row = (np.maximum(array - array[band], 0) for array in arrays)
        return Tally(self.runs, sums, squares, by_row, self.target_squares)


def count_losses(
    algorithm: Any, record: Record, question: Question, n_particles: int, runs: int, seed: int
) -> Arrays:
    """The tally of plain runs."""
    tally = Tally.empty(question)
    block = max(_BLOCK_VALUES // (len(question.exact) * len(algorithm.functionals)), 1)
    for first in range(0, runs, block):
        values = algorithm.run(record, n_particles, np.arange(first, min(first + block, runs)), seed).values
        errors = question.errors(values)
        errors = errors[(np.abs(errors) > question.levels[0]).any(axis=1)]
        passed = np.abs(errors)[:, None] > question.levels
        bands = passed.any(axis=2).sum(axis=1) - 1
        rows = passed[np.arange(len(errors)), bands].argmax(axis=1)
        scores = question.scores(errors, rows)
        for band in range(len(question.levels)):
            own = bands >= band
            tally.sums[band] += scores[own].sum(axis=0)
            tally.squares[band] += (scores[own] ** 2).sum(axis=0)
            np.add.at(tally.by_row[band].T, rows[own], scores[own])
    return tally._replace(runs=np.array(float(runs))).packed()


class Allotment(NamedTuple):
    #: The probability that a trial aims at each target: (band, row, sign).
    shares: np.ndarray
    runs: int
    trials_per_run: int


def try_losses(
    algorithm: Any,
    record: Record,
    question: Question,
    n_particles: int,
    found: Survey,
    plan: Allotment,
    seed: int,
) -> Arrays:
    """The tally of trials. Those that branch from one plain run are not independent, and count as one."""
    trials, tally = Trials(algorithm, record, n_particles, question, found), Tally.empty(question)
    rng = np.random.default_rng(seed)
    for run in range(plan.runs):
        targets = _drawn(plan.shares, plan.trials_per_run, rng.random())
        total = np.zeros(tally.sums.shape)
        for target, scores in zip(targets, trials.from_one_run(seed, run, targets), strict=True):
            if scores is not None:
                weighted = scores / (plan.shares[target] * plan.trials_per_run)
                total[: target.band + 1] += weighted
                tally.by_row[: target.band + 1, :, target.row] += weighted
                tally.target_squares[target.band, :, target.row, target.sign] += weighted * scores
        tally.sums[:] += total
        tally.squares[:] += total**2
    return tally._replace(runs=np.array(float(plan.runs))).packed()


def _drawn(shares: np.ndarray, count: int, uniform: float) -> list[Target]:
    """A systematic sample of targets."""
    cumulative = np.cumsum(shares)
    places = np.searchsorted(
        cumulative, (np.arange(count) + uniform) * (cumulative[-1] / count), side="right"
    )
    return [Target(*map(int, np.unravel_index(place, shares.shape))) for place in places]


class Estimate(NamedTuple):
    """Arrays are (band, score), and a band includes all those above it."""

    value: np.ndarray
    se: np.ndarray
    #: How many equally weighted losses would give this precision.
    hits: np.ndarray
    by_row: np.ndarray
    plain_runs: int
    trials: int
    #: Why the trials were not used, as a clause. Empty if they were, or were not needed.
    setback: str

    @classmethod
    def of(cls, tallies: Sequence[Tally], plain_runs: int, trials: int, setback: str = "") -> "Estimate":
        """The sum of independent estimates."""
        value, variance, squares = np.zeros((3, *tallies[0].sums.shape))
        by_row = np.zeros(tallies[0].by_row.shape)
        for tally in tallies:
            runs = max(float(tally.runs), 1)
            value += tally.sums / runs
            squares += tally.squares / runs**2
            variance += np.maximum(tally.squares - tally.sums**2 / runs, 0) / (runs * max(runs - 1, 1))
            by_row += tally.by_row / runs
        hits = value**2 / np.where(squares > 0, squares, 1)
        return cls(value, np.sqrt(variance), hits + 1e-9, by_row, plain_runs, trials, setback)

    def probability(self, band: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its value, its standard error, and its parts by row."""
        excess = max(self.value[band, 0], 1)  # the weights of trials can take one that is near 1 above it
        return self.value[band, 0] / excess, self.se[band, 0], self.by_row[band, 0] / excess

    def against_pool(self, relative_bound: np.ndarray) -> "Estimate":
        """With what the reference's error, by row and relative to the level, may add to the standard error.

        A normal error's log probability changes by twice itself for a relative change of the level, and a
        pool's bound is about three of its standard errors.
        """
        by_row = self.by_row[0, 0]
        logs = np.log(np.where(by_row > 0, np.minimum(by_row, 1), 1))
        shift = (by_row * -2 * logs * np.where(by_row > 0, relative_bound, 0) / 3).sum()
        return self._replace(se=np.hypot(self.se, shift))

    @property
    def enough_hits(self) -> int:
        return _ENOUGH_AMONG_MANY if self.trials >= _MANY_TRIALS else ENOUGH_HITS

    def shortfall(self, band: int = 0, score: int = 0) -> str:
        """Why there is no estimate, in sentences. Empty if there is one."""
        if (hits := self.hits[band, score]) >= self.enough_hits:
            return ""
        made = f"{self.plain_runs} plain runs" + (f" and {self.trials} steered trials" if self.trials else "")
        seen = f"the equivalent of {hits:.1f} losses" if hits > 0.5 else "no loss"
        setback = f" Only plain runs count, because {self.setback}." if self.setback else ""
        return f"Too few hits: {made} showed {seen}, and an estimate needs {self.enough_hits}.{setback}"


class Inquiry:
    """One question at one N."""

    def __init__(self, subject: Subject, question: Question, n_particles: int, found: Survey | str) -> None:
        """`found` is the survey, or why there is none."""
        self.subject, self.question, self.n, self.found = subject, question, n_particles, found

    def guess(self, optimism: float = 1.0) -> np.ndarray:
        """The survey's rough probability that the error is beyond each level: (band, row, sign)."""
        assert isinstance(self.found, Survey)
        question = self.question
        rates = self.found.rate[question.column, question.first :][: len(question.levels)]
        return np.exp(-self.n / optimism * np.minimum(rates[..., 0], 2.5 * rates[..., 1])) / 2

    def estimate(self, seconds: float, rare: float = 1.0) -> Work[Estimate]:
        """Spend about this much CPU time. Moments are wanted of the losses less likely than `rare`."""
        question, bands = self.question, len(self.question.levels)
        if isinstance(self.found, str):
            plain = Tally.of(question, (yield self._counting("plain", seconds)))
            return Estimate.of([plain], int(plain.runs), 0, self.found)
        affordable = seconds / self.subject.run_seconds(self.n)
        # Very few plain runs would show nothing, so the trials then get their time.
        piloting = _PILOT * (affordable > _FEWEST_PLAIN)
        # The pilot only decides. Were it counted too, the estimate would be biased.
        pilot = Tally.of(question, (yield self._counting("pilot", piloting * seconds)))
        # Counting needs no survey, so it is preferred unless trials promise many more hits.
        promised = seconds / self.seconds_for(_TRIALS_FOR_A_HIT, rare)
        enough = np.clip(promised * _PILOT / 2, *_COMMON_HITS)
        common = int((pilot.sums[:, 0] >= enough).sum())
        if common == bands:
            plain = Tally.of(question, (yield self._counting("plain", (1 - piloting) * seconds)))
            return Estimate.of([plain], int(plain.runs), 0)

        # Where plain runs come near to showing the loss, they get a larger share.
        is_near = bands == 1 and (pilot.sums.any() or self.guess().sum() * affordable > 1)
        checking = _PLAIN[bool(is_near)] * (piloting > 0)
        prior, trying = self._prior(common, rare, pilot), (1 - piloting - checking) * seconds
        first, count = self._trying(0, prior, trying)
        results = yield first + self._counting("plain", checking * seconds)
        plain, results = Tally.of(question, results[len(first) :]), results[: len(first)]
        second, more = self._trying(1, _learnt(prior, Tally.of(question, results)), trying)
        tried = Tally.of(question, results + (yield second))

        steered = Estimate.of([plain.below(common), tried], int(plain.runs), count + more)
        seen, most = plain.sums[common, 0], steered.value[common, 0] + 2 * steered.se[common, 0]
        if seen and pdtrc(seen - 1, plain.runs * most) < 1e-3:
            setback = "they show losses that the steered trials missed"
            return Estimate.of([plain], int(plain.runs), 0, setback)
        if bands == 1 and seen >= max(ENOUGH_HITS, steered.hits[0, 0] / 2):
            return Estimate.of([plain], int(plain.runs), 0)
        return steered

    def _counting(self, purpose: str, seconds: float) -> list[Job]:
        runs = int(seconds / self.subject.run_seconds(self.n))
        return [
            Job(self.subject, count_losses, (self.question, self.n, size, self._stream(purpose, place)))
            for place, size in enumerate(_split(runs, seconds))
        ]

    def _trying(self, turn: int, shares: np.ndarray, seconds: float) -> tuple[list[Job], int]:
        """The jobs of a round of trials, and the number of trials."""
        run, trial = self.subject.run_seconds(self.n), self._trial_seconds(shares)
        # Enough runs for a standard error, but as far as possible they take a minor part of the time.
        each = max(min(math.ceil(4 * run / trial), int(seconds / (_FEWEST_RUNS * trial))), 1)
        seconds *= _ROUNDS[turn]
        runs = int(seconds / (run + each * trial))
        jobs = []
        for place, size in enumerate(_split(runs, seconds)):
            plan, seed = Allotment(shares, size, each), self._stream("trials", turn, place)
            jobs.append(Job(self.subject, try_losses, (self.question, self.n, self.found, plan, seed)))
        return jobs, runs * each

    def _stream(self, *purpose: object) -> int:
        return self.subject.stream(self.question.column, self.question.first, self.n, *purpose)

    def seconds_for(self, trials: float, rare: float = 1.0) -> float:
        """The budget with which `estimate` makes about this many trials."""
        trial = self._trial_seconds(self._prior(0, rare, Tally.empty(self.question)))
        return 1.25 * trials * trial / (1 - _PILOT - _PLAIN[0])

    def _trial_seconds(self, shares: np.ndarray) -> float:
        """The mean cost of a trial, if targets are drawn by these shares."""
        assert isinstance(self.found, Survey)
        question, dimension = self.question, self.subject.algorithm.model.dimension
        run = self.subject.run_seconds(self.n)
        row_seconds, options = run / len(question.exact), self.subject.algorithm.options
        picking = self.n * (5e-8 + 5e-9 * dimension + 8e-8 * (dimension > 1))
        draw = row_seconds + picking + (4e-5 if resamples_independently(options) else 8e-5)
        draws, lone = [], question.lone_targets(self.found, self.n)
        for band, row, sign in _drawn(shares, 32, 0.5):
            tilt = self.found.tilt(question.column, question.first + band, row, sign)
            counts = candidates(tilt, self.n, dimension, lone[band, row, sign])
            draws.append(draw * counts.sum() + 5e-4 * (counts > 1).sum())
        # A modified filter that has lost the track often uses all its redraws.
        redraws = 0.5 * min(options.max_redraws, 2000) * bool(options.threshold)
        return float(np.mean(draws)) + redraws * row_seconds + run / 2 * bool(len(question.orders))

    def _prior(self, common: int, rare: float, pilot: Tally) -> np.ndarray:
        """The targets' shares of the trials, before any trial has run."""
        levels, beyond = self.question.levels, self.guess()
        beyond += (pilot.by_row[:, 0] / max(float(pilot.runs), 1))[..., None] / 2
        # A run can be lost for the first time only if it has not been lost before.
        hazard = np.minimum(beyond.sum(axis=2), 0.5)
        first = beyond * np.exp(hazard - np.cumsum(hazard, axis=1))[..., None]
        above = np.append(first[1:], np.zeros_like(first[:1]), axis=0)
        possible = np.append(levels[1:] > levels[:-1], np.ones_like(levels[:1], bool), axis=0)
        possible[:common] = False
        possible = np.broadcast_to(possible[..., None], first.shape)
        within = np.maximum(first - above, 0.15 * first) * possible
        is_rare = first.sum(axis=(1, 2), keepdims=True) < 4 * rare
        sizes = np.where(within > 0, levels[..., None] / np.nanmax(levels[np.isfinite(levels)]), 0)
        goals = [within, *(within * is_rare * sizes**order for order in self.question.orders if order > 1)]
        # The survey's rates are rough, so unlikely targets get more than their due.
        softened = [0.7 * _normalised(goal) + 0.3 * _normalised(goal**0.4) for goal in goals]
        assert isinstance(self.found, Survey)
        lone = self.question.lone_targets(self.found, self.n) & possible
        shares = _normalised((1 - _LONE) * _by_priority(softened) + _LONE * _normalised(lone))
        return _normalised((1 - _ANYWHERE) * shares + _ANYWHERE * _normalised(possible))


def _learnt(prior: np.ndarray, tally: Tally) -> np.ndarray:
    """Shares for the second round. The best are proportional to the root mean square of a target's scores."""
    roots = np.sqrt(np.moveaxis(tally.target_squares, 1, 0))
    return _normalised(prior + _by_priority(list(map(_normalised, roots))))


def _by_priority(shares: Sequence[np.ndarray]) -> np.ndarray:
    """Join the shares that suit the probability with those that suit each moment, which come first."""
    return _normalised(0.2 * shares[0] + 0.8 * _normalised(sum(shares[1:], 0 * shares[0])))


def _normalised(values: Any) -> np.ndarray:
    total = values.sum()
    return values / total if total > 0 else values * 0.0


def _split(runs: int, seconds: float) -> list[int]:
    """The sizes of the jobs that share these runs."""
    jobs = min(runs, math.ceil(seconds / _JOB_SECONDS), _MOST_JOBS)
    return [(runs + place) // jobs for place in range(jobs)]
