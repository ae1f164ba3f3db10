"""Trials: copies of real filters that are steered toward a loss, each with its exact likelihood ratio.

A row is tilted without any density. The filter draws it K times, and each particle is picked among its K
candidates with probability proportional to exp(u). Picking uniformly would give the filter's own law, so the
likelihood ratio is the product over the particles of exp(u) over its mean among the candidates.

A loss belongs to one band of sizes, and to the row and sign at which the error first passes that band's
level. So targets are disjoint, and their probabilities add up. A trial counts only the loss that it aims at.
"""

from typing import Any, NamedTuple

import numpy as np

from pfcore.losses.survey import SIGNS, Survey, Tilt, resamples_independently, tilt_from_offspring

# A trial tilts the rows before its target with one of these strengths, and is weighed against their mixture.
_STRENGTHS, _SHARES = np.arange(4) / 3, np.array([0.08, 0.14, 0.33, 0.45])
_PICKS = 12  # from the candidates of the target's own row
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 6, 48
_MOST_VALUES = 2**22  # of all the candidates of a row
_FEW_ATTEMPTS = 8
_UNDERFLOW = -50.0


class Question(NamedTuple):
    """Losses of one functional on one record."""

    column: int
    #: The exact value, by row.
    exact: np.ndarray
    #: (band, row), ascending. A run is in the band of the highest level that its error passes.
    levels: np.ndarray
    #: The place of the first band among the levels of the survey.
    first: int
    #: The orders of the moments to which losses are to be credited.
    orders: np.ndarray

    def errors(self, reports: dict[str, np.ndarray], rows: slice = slice(None)) -> np.ndarray:
        """A run that has collapsed has an infinite error."""
        errors = reports["estimate"][..., self.column] - self.exact[rows]
        return np.where(np.isnan(errors), np.inf, errors)

    def lone_targets(self, survey: Survey, n_particles: int) -> np.ndarray:
        """Where to search for a loss by one particle: (band, row, sign). Moments get no time for it."""
        lone = survey.may_hang_on_one(n_particles)[self.column, self.first :][: len(self.levels)]
        return lone & (not len(self.orders))

    def scores(self, errors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For runs whose losses begin at these rows: one, and then what the loss adds to each moment.

        A run that collapses adds nothing, since the moments leave such runs out.
        """
        sizes = np.abs(errors)
        lost = (sizes > self.levels[0]) & (np.arange(len(self.exact)) >= rows[:, None])
        sizes = np.where(lost & np.isfinite(sizes).all(axis=1, keepdims=True), sizes, 0)
        return np.column_stack([np.ones(len(sizes)), *((sizes**p).mean(axis=1) for p in self.orders)])


class Target(NamedTuple):
    band: int
    row: int
    sign: int  # its place in SIGNS


def candidates(tilt: Tilt, n_particles: int, dimension: int, lone: bool = False) -> np.ndarray:
    """K for each row of a window, starting at the first that is worth tilting.

    A row adds about N × variance / (K − 1) to the variance of the log likelihood ratio. This is the cheapest
    choice that keeps the sum near 1. If a `lone` particle may cause the loss, the last row gets all it can.
    """
    most = int(np.clip(_MOST_VALUES // (n_particles * dimension), 2, _MOST_CANDIDATES))
    if not len(tilt.variance):
        return np.array([most if lone else min(2 * _FEWEST_CANDIDATES, most)])
    roots = np.sqrt(n_particles * tilt.variance)
    counts = np.where(roots > 0.25, 1 + np.ceil(roots * roots.sum()), 1)
    counts[-1] = most if lone else max(counts[-1], _FEWEST_CANDIDATES)
    return np.minimum(counts[np.argmax(counts > 1) :], most).astype(int)


class Trials:
    def __init__(
        self, algorithm: Any, record: Any, n_particles: int, question: Question, survey: Survey
    ) -> None:
        self.engine, self.n = algorithm.engine(record, n_particles), n_particles
        self.question, self.survey, self.dimension = question, survey, algorithm.model.dimension
        self.lone = question.lone_targets(survey, n_particles)
        self.functional, options = algorithm.functionals[question.column], algorithm.options
        self.independent, self.observations = resamples_independently(options), record.observations
        # The initial particles are independent too, unless the first row chooses among them.
        self.starts_independently = options.proposal != "auxiliary" and not options.mixing
        self.may_redraw = bool(options.threshold and options.max_redraws)
        # How much to allow for an estimate that is not the weighted mean of the particles first drawn.
        self.surprises = 0.4 if self.may_redraw or options.estimate != "weighted" else 0.05

    @np.errstate(all="ignore")
    def from_one_run(self, seed: int, run: int, targets: list[Target]) -> list[np.ndarray | None]:
        """Branch a trial for each target from one plain run. Gives weighted scores, and None for a miss."""
        question, rng = self.question, np.random.default_rng([seed, run])
        tilts = [self.survey.tilt(question.column, question.first + band, *rest) for band, *rest in targets]
        counts = [
            candidates(tilt, self.n, self.dimension, self.lone[target])
            for tilt, target in zip(tilts, targets, strict=True)
        ]
        starts = [target.row + 1 - len(count) for target, count in zip(targets, counts, strict=True)]
        state, errors = self.engine.start(seed, run), np.zeros(len(question.exact))
        found: list[np.ndarray | None] = [None] * len(targets)
        for place in np.argsort(starts, kind="stable"):
            start, target = starts[place], targets[place]
            self._advance(state, start, errors)
            if not (np.abs(errors[:start]) > question.levels[target.band, :start]).any():
                found[place] = self._trial(state, errors.copy(), target, tilts[place], counts[place], rng)
        return found

    def _advance(self, state: Any, stop: int, errors: np.ndarray) -> dict[str, np.ndarray]:
        rows = slice(state.row, stop)
        if state.collapsed or state.row == stop:
            errors[rows] = np.inf
            return {}
        reports = self.engine.advance(state, stop)
        errors[rows] = self.question.errors(reports, rows)
        return reports

    def _trial(
        self, state: Any, errors: np.ndarray, target: Target, tilt: Tilt, counts: np.ndarray, rng: Any
    ) -> np.ndarray | None:
        levels, chosen = self.question.levels, rng.choice(len(_SHARES), p=_SHARES)
        log_ratios, weight = np.zeros(len(_SHARES)), 1.0
        state = state.copy(seed=_key(rng))
        for lag in range(len(counts) - 1, -1, -1):
            row, count = target.row - lag, counts[-1 - lag]
            if count == 1:
                self._advance(state, row + 1, errors)
            else:
                if not self.independent and lag + 2 <= len(tilt.promise):
                    state, logs = self._resampled(state, tilt.promise[-2 - lag], count, chosen, rng)
                    log_ratios += logs
                pool = _Candidates(self, state, count, rng)
                if not pool.log_weights.size:  # a branching population has died out
                    picked = np.zeros(0, int)
                elif lag:
                    picked, logs = self._pick_early(pool, tilt, -1 - lag, row, chosen, rng)
                    log_ratios += logs
                else:
                    picked, weight = self._pick_last(pool, target, weight, rng)
                state = pool.spliced(picked)
                weight *= self._finish_row(state, errors, rng)
            if not weight or (abs(errors[row]) > levels[target.band, row]) == bool(lag):
                return None
        if errors[target.row] * SIGNS[target.sign] < 0:
            return None
        if len(levels) > 1 or len(self.question.orders):
            self._advance(state, len(errors), errors)
            if (np.abs(errors) > levels[target.band + 1 : target.band + 2]).any():
                return None
        scores = self.question.scores(errors[None], np.array([target.row]))[0]
        return scores * weight / (_SHARES @ np.exp(log_ratios))

    def _resampled(
        self, state: Any, promise: np.ndarray, count: int, chosen: int, rng: Any
    ) -> tuple[Any, np.ndarray]:
        """Resample several times, and pick one whole result by its particles' promise.

        Most schemes tie the offspring to each other, so they cannot be picked one by one. The second result
        is the log likelihood ratio for each strength.
        """
        copies = [state.copy(seed=_key(rng)) for _ in range(count)]
        for copy in copies:
            self.engine.resample(copy)
        logs = np.log(promise)
        u = np.array(
            [logs[self.survey.cell(state.row - 1, self.engine.particles(copy))].sum() for copy in copies]
        )
        factors = np.exp(_STRENGTHS[:, None] * (u - u.max()))
        picked = rng.choice(count, p=factors[chosen] / factors[chosen].sum())
        return copies[picked], np.log(factors[:, picked] / factors.mean(axis=1))

    def _pick_early(
        self, pool: "_Candidates", tilt: Tilt, place: int, row: int, chosen: int, rng: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """A candidate for each particle by the survey's tilt, and each strength's log likelihood ratio."""
        offspring = np.exp(pool.log_weights - tilt.log_mean_weight[place])
        promise = tilt.promise[place][self.survey.cell(row, pool.x)].reshape(offspring.shape)
        # Picking among K candidates achieves only (K - 1) / K of a weak tilt.
        u = tilt_from_offspring(offspring, promise, self.independent).astype(np.float32)
        u *= float(_STRENGTHS[1]) * len(u) / (len(u) - 1)
        weakest = np.exp(np.fmax(u - u.max(axis=0), _UNDERFLOW / 2))
        factors = [np.ones_like(u), weakest, weakest * weakest, weakest * weakest * weakest]
        picked = _picks(factors[chosen], 1, rng)[0]
        return picked, np.array([_log_ratio(each, picked) for each in factors])

    def _pick_last(
        self, pool: "_Candidates", target: Target, weight: float, rng: Any
    ) -> tuple[np.ndarray, float]:
        """A candidate for each particle at the target's row, and the trial's new weight.

        Picking is cheap, and it is known which picks pass the level. So of several picks, one is kept in
        proportion to what it would score.
        """
        question, weights = self.question, np.exp(pool.log_weights - pool.log_weights.max())
        errors = self.functional(pool.x).reshape(weights.shape) - question.exact[target.row]
        margins = SIGNS[target.sign] * errors - question.levels[target.band, target.row]
        terms = np.where(weights > 0, weights * margins, 0)
        factors, columns = _factors_to_pass(terms), np.arange(terms.shape[1])
        picks = _picks(factors, _PICKS, rng)
        picks[0] = rng.integers(len(terms), size=len(columns))  # one is untilted, which bounds the weights
        ratios = np.exp(_log_ratio(factors, picks))
        shares = 1 / (1 + (_PICKS - 1) * ratios)
        scores = shares * (terms[picks, columns].sum(axis=1) >= 0)
        chances = (1 / _PICKS + shares / shares.sum()) / 2
        if scores.any():
            chances = self.surprises * chances + (1 - self.surprises) * scores / scores.sum()
        kept = rng.choice(_PICKS, p=chances)
        return picks[kept], weight * shares[kept] / chances[kept]

    def _finish_row(self, state: Any, errors: np.ndarray, rng: Any) -> float:
        """Test and estimate a drawn row. Gives the number of attempts that this one stands for.

        Only the first attempt of the modified filter is tilted, but any attempt may be the one that passes.
        So one that passes counts as often as a plain filter with these parents would try, and a later one
        does not count. Where a plain filter tries many times, later attempts are left to count themselves.
        """
        attempts = None
        if self.may_redraw and self._attempts(state, _FEW_ATTEMPTS + 1, rng) <= _FEW_ATTEMPTS:
            attempts = self._attempts(state, self.engine.design.policy.max_redraws + 1, rng)
        reports = self._advance(state, state.row + 1, errors)
        if attempts is None or reports["exhausted"][0]:
            return 1.0
        return 0.0 if reports["redraws"][0] else float(attempts)

    def _attempts(self, drawn: Any, most: int, rng: Any) -> int:
        """How often a plain filter with the same parents draws this row, if it gives up at the `most`th."""
        if np.isnan(self.observations[drawn.row]).all():
            return 1
        plain, least = drawn.copy(seed=_key(rng)), self.engine.design.policy.log_threshold(drawn.row, self.n)
        for attempt in range(1, most):
            self.engine.draw(plain)
            if least == -np.inf or np.exp(self.engine.log_weights(plain) - least).sum() >= self.n:
                return attempt
        return most


class _Candidates:
    """Several draws of a filter's next row. Arrays are (candidate, particle)."""

    def __init__(self, trials: Trials, state: Any, count: int, rng: Any) -> None:
        self.engine = engine = trials.engine
        if state.row == 0 and trials.starts_independently:
            self.copies = [engine.start(_key(rng), 0) for _ in range(count)]
        else:
            if not trials.independent or state.row == 0:
                engine.resample(state)  # all the copies then have the same parents
            self.copies = [state.copy(seed=_key(rng)) for _ in range(count)]
        for copy in self.copies:
            engine.draw(copy)
        log_weights = np.array([engine.log_weights(copy) for copy in self.copies])
        x = np.concatenate([engine.particles(copy) for copy in self.copies], axis=1)
        size = log_weights.shape[1]
        self.slots = np.broadcast_to(np.arange(size), log_weights.shape)
        if trials.independent and state.row > 0:
            # Resampling may leave the particles sorted by ancestor. Shuffled, they are independent again.
            self.slots = rng.permuted(self.slots, axis=1)
            places = self.slots + size * np.arange(count)[:, None]
            log_weights, x = log_weights.take(places), x.take(places.ravel(), axis=1)
        #: x is (component, candidate and particle).
        self.log_weights, self.x = log_weights, x

    def spliced(self, picked: np.ndarray) -> Any:
        """The state that has this candidate for each particle."""
        return self.engine.splice(self.copies, picked, self.slots[picked, np.arange(len(picked))])


def _factors_to_pass(terms: np.ndarray) -> np.ndarray:
    """exp(u) for the weakest tilt with which the picked terms have a sum of zero on average."""
    best, shortfall = terms.max(axis=0), -terms.mean(axis=0).sum()
    if not (shortfall > 0 and best.sum() >= 0):  # no tilt is needed, or none would do
        return np.ones(terms.shape)
    gaps, total = terms - best, best.sum()
    unit = gaps * (shortfall / terms.var(axis=0).sum())
    low, high = -1.5, 7.0
    for _ in range(7):
        factors = _exp(np.exp(np.sinh(middle := (low + high) / 2)) * unit)
        mean = total + (np.einsum("ki,ki->i", factors, gaps) / factors.sum(axis=0)).sum()
        low, high = (low, middle) if mean >= 0 else (middle, high)
    return _exp(np.exp(np.sinh(high)) * unit)


def _picks(factors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Several independent choices of a candidate for each particle, in proportion to the factors."""
    points = rng.random((count, factors.shape[1])) * factors.sum(axis=0, dtype=float)
    picks, cumulative = np.zeros(points.shape, np.int8), np.zeros(factors.shape[1])
    for row in factors[:-1]:
        cumulative += row
        picks += cumulative <= points
    return picks.astype(np.intp)


def _key(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def _exp(u: np.ndarray) -> np.ndarray:
    """For u of at most zero. It falls to exactly zero, and without the slow subnormal numbers."""
    factors = np.exp(np.fmax(u, _UNDERFLOW).astype(np.float32))
    factors *= u > _UNDERFLOW
    return factors


def _log_ratio(factors: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """Of making each of these picks by the factors, to making it uniformly."""
    return np.log(factors[picks, np.arange(factors.shape[1])] / factors.mean(axis=0, dtype=float)).sum(
        axis=-1
    )
