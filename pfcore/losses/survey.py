"""How a filter would most likely lose the track at each row, and how unlikely that is.

A target is a row, a sign and a level. The error passes the level if the particles' sum of
weight × (sign × (value − exact) − level) is positive. The likeliest way to that end multiplies the law of
each particle by exp(u). At the target's row u is a multiple of that term. At an earlier row, exp(u) is the
mean product of exp(u) over the particle's offspring. The relative entropy of all the tilted laws is the rate:
the probability is near exp(−N × rate). This is the variational problem of Crisan and Doucet's Theorem 4.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pfcore.losses.chain import CELLS, Cells, Link, Moves, links, telling_components

SIGNS = (1, -1)
_SHORTEST_WINDOW, _LONGEST_WINDOW = 4, 48  # the most rows of a tilt, with little time and with much
_FEWEST_DRAWS, _MOST_DRAWS = 4096, 32768
_LAG_SECONDS = 1.5e-3  # to solve for the targets of one row, for each row of their windows
_LEAST_TILT, _MOST_TILT = -600.0, 2.5  # a trial cannot make a draw much likelier than exp of the second
_NEGLIGIBLE = 0.01  # a window begins where a row has less than this share of the tilt's variance
_TABLE = 4096
_LONE_SLACK = 2.5  # the other particles may also have less weight than usual
_TURNS = 3
# The chain may lack the one lucky draw that takes over once nearly all the weight is gone. So each target is
# solved twice: strictly, and taking it as enough that only this share of the shortfall remains.
_REMAINDERS = (1e-250, 1e-5)
# A target is left out if N × rate is above the first, or its rate is above the second times an earlier row's.
_HOPELESS, _MINOR = 150, 12


class Tilt(NamedTuple):
    """For the rows of a window, which ends at the target."""

    #: (row, cell): the mean of exp(u) over a particle's next step, relative to the filter's mean of that.
    promise: np.ndarray
    #: The log of the tilted filter's mean weight, by row.
    log_mean_weight: np.ndarray
    #: The relative variance of exp(u) for one particle, by row.
    variance: np.ndarray


NO_TILT = Tilt(np.zeros((0, CELLS)), np.zeros(0), np.zeros(0))


class Survey(NamedTuple):
    """Plain arrays, so that it can be stored and sent to workers."""

    #: (functional, level, row, sign, strict or lenient). Infinite if the target is out of reach or minor.
    rate: np.ndarray
    #: The same shape: where the target's rows begin and end in the next three.
    span: np.ndarray
    promise: np.ndarray
    log_mean_weight: np.ndarray
    variance: np.ndarray
    #: (functional, level, row, sign): up to this N, one draw that is too unlikely for the chain would pass
    #: the level by itself.
    lone: np.ndarray
    components: np.ndarray
    #: By row.
    centres: np.ndarray
    scale: np.ndarray
    #: What it cost, by a model and not by the clock.
    seconds: np.ndarray

    def tilt(self, *target: int) -> Tilt:
        rows = slice(*self.span[target])
        return Tilt(self.promise[rows], self.log_mean_weight[rows], self.variance[rows])

    def may_hang_on_one(self, n_particles: int) -> np.ndarray:
        """For each target, whether one particle that lands far out may make it matter after all."""
        rates = self.rate[..., 0]
        is_minor = (rates > 2 * rates.min(axis=(2, 3), keepdims=True)) | np.isinf(rates)
        return is_minor & (_LONE_SLACK * self.lone > n_particles)

    def cell(self, row: int, x: np.ndarray) -> np.ndarray:
        cells = Cells(self.centres[row], self.scale[row])
        low, high = cells.centres[0, [0, -1]] * cells.scale[0]
        if len(self.components) > 1 or x.shape[1] < 2 * _TABLE or not high > low:
            return cells.of(x[self.components])
        # For many particles, a table is several times as fast as a search.
        places = np.fmin(np.fmax((x[0] - low) * (_TABLE / (high - low)), 0), _TABLE - 1)
        return cells.of(np.linspace(low, high, _TABLE)[None])[places.astype(np.intp)]


def tilt_from_offspring(offspring: np.ndarray, promise: np.ndarray, independent: bool) -> np.ndarray:
    """The u of particles that expect so many offspring, each of which has this promise.

    Their number is taken to be Poisson under independent resampling, and otherwise one of the two nearest
    whole numbers.
    """
    if independent:
        tilt = offspring * (promise - 1)
    else:
        whole = np.floor(offspring)
        tilt = whole * np.log(promise) + np.log1p((offspring - whole) * (promise - 1))
    return np.minimum(np.maximum(tilt, _LEAST_TILT), _MOST_TILT)


def resamples_independently(options: Any) -> bool:
    """Whether the particles of a row are independent and alike, given the weighted particles before it."""
    # An estimate from the resampled particles makes the resampling a part of the row before.
    at_every_row = options.ess_threshold is None and options.estimate == "weighted"
    return bool(options.resampling == "multinomial" and at_every_row and not options.mixing)


class Effort(NamedTuple):
    #: The size of the filter that makes the chain.
    draws: int
    #: The CPU time for the chain, and for solving on it. Both come from a model and not from the clock.
    chain_seconds: float
    solving_seconds: float

    @property
    def seconds(self) -> float:
        return self.chain_seconds + self.solving_seconds


def effort_for(algorithm: Any, rows: int, largest: int, seconds: float) -> Effort:
    """The most useful survey that takes at most this time, or the smallest one if none does."""
    count = len(algorithm.functionals)

    def chain(draws: int) -> float:
        per_draw = 6e-8 * (1 + count + 2 * (algorithm.model.dimension > 1))
        return rows * (algorithm.model.numpy_cost(draws)[0] + draws * per_draw + 4e-4 * count)

    draws = _FEWEST_DRAWS
    while draws < min(4 * largest, _MOST_DRAWS) and chain(2 * draws) < seconds / 3:
        draws *= 2
    return Effort(draws, chain(draws), max(seconds - chain(draws), rows * count * _LAG_SECONDS))


@np.errstate(all="ignore")
def survey(
    algorithm: Any, record: Any, exact: np.ndarray, levels: np.ndarray, fewest: int, effort: Effort, seed: int
) -> dict[str, np.ndarray]:
    """Solve for every target that may matter, and give the fields of a `Survey`.

    `exact` is (functional, row), `levels` is (functional, level, row), and `fewest` is the smallest N.
    """
    model, functionals, options = algorithm.model, algorithm.functionals, algorithm.options
    guided = options.proposal != "bootstrap" and model.provides("proposal")
    independent, is_biased = resamples_independently(options), bool(algorithm.theory().biases)
    components, rows = telling_components(model.dimension, functionals), len(record)
    rate, span = np.full((*levels.shape, 2, 2), np.inf), np.zeros((*levels.shape, 2, 2), int)
    centres, scale = np.zeros((rows, len(components), CELLS)), np.ones((rows, len(components)))
    cutoffs = np.full(levels.shape[:2], _HOPELESS / fewest)
    lone = np.zeros((*levels.shape, 2))
    tilts, kept, spent = [NO_TILT], 0, 0.0
    recent: deque[Link] = deque(maxlen=_LONGEST_WINDOW)
    chain = links(model.on(record), functionals, guided, effort.draws, np.random.default_rng(seed))
    for row, link in enumerate(chain):
        recent.appendleft(link)
        centres[row], scale[row] = link.cells
        for column, moves in enumerate(link.values):
            # The chain's own error is no error of the filter, so only a bias is taken from the exact value.
            targets, terms = _targets(
                link, moves, exact[column, row] if is_biased else None, levels[column, :, row]
            )
            errors = functionals[column](link.far) - exact[column, row]
            lone[column, :, row] = _lone_reach(
                link, moves, errors, exact[column, row], levels[column, :, row]
            )
            # Most windows are short, which leaves time for a few long ones.
            lags = (effort.solving_seconds - spent) / (_LAG_SECONDS * (rows - row) * len(functionals))
            window = list(recent)[: max(int(4 * lags), _SHORTEST_WINDOW)]
            if len(terms):
                may_matter = _Problem(window, moves, terms, independent).may_cost_less(
                    cutoffs[column, targets[:, 0]]
                )
                targets, terms = targets[may_matter], terms[may_matter]
            if not len(terms):
                continue
            problem = _Problem(window, moves, terms, independent)
            for (level, sign), (strict, tilt), (lenient, weaker) in zip(
                targets, *problem.solve(), strict=True
            ):
                rate[column, level, row, sign] = strict, min(strict, lenient)
                cutoffs[column, level] = min(cutoffs[column, level], _MINOR * strict)
                tilts.append(tilt if strict * fewest < _HOPELESS else weaker)
                span[column, level, row, sign] = kept, (kept := kept + len(tilts[-1].variance))
            spent += _LAG_SECONDS * len(problem.assumed)
    promise, log_means, variance = (np.concatenate(parts) for parts in zip(*tilts, strict=True))
    seconds = np.array(effort.chain_seconds + spent)
    return Survey(
        rate, span, promise, log_means, variance, lone, np.array(components), centres, scale, seconds
    )._asdict()


def _lone_reach(
    link: Link, moves: Moves, far_errors: np.ndarray, exact: float, levels: np.ndarray
) -> np.ndarray:
    """By level and sign, how many ordinary particles one far state outweighs, if no draw comes near."""

    def reach(errors: np.ndarray, weight: np.ndarray) -> np.ndarray:
        terms = (np.multiply.outer(SIGNS, errors) / levels[:, None, None] - 1) * weight
        return np.fmax.reduce(terms, axis=2, initial=0)

    far = reach(far_errors, link.far_weight)
    return np.where(far > 4 * reach(moves.label - exact, moves.weight), far, 0)


def _targets(
    link: Link, moves: Moves, exact: float | None, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The level and sign of each target that the chain can reach at this row, and its terms."""
    mass = link.before @ moves.probability * moves.weight
    errors = moves.label - (mass @ moves.label / mass.sum() if exact is None else exact)
    terms = (np.multiply.outer(SIGNS, errors) - levels[:, None, None]) * moves.weight
    reachable = (terms > 0).any(axis=2)
    # A run also fails if all its weights are zero. That counts with the first sign.
    reachable[:, 0] |= (moves.weight == 0).any()
    reachable &= np.isfinite(levels[:, None])
    return np.argwhere(reachable), terms[reachable]


class _Normalisers(NamedTuple):
    """What the tilted filter has at one row, for each of several targets."""

    #: (target, 1): its mean weight, over the untilted filter's.
    mean_weight: np.ndarray
    #: (target, cell): its mass at the row before.
    before: np.ndarray


class _Step(NamedTuple):
    """The tilts of several targets at one row."""

    link: Link
    moves: Moves
    #: (target, outcome): u and exp(u)
    tilt: np.ndarray
    factor: np.ndarray
    #: (target, cell at the row before): the mean of exp(u)
    mean: np.ndarray
    promise: np.ndarray
    assumed: _Normalisers


def _promise(link: Link, before: np.ndarray, square: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each cell's mean of exp(u) over the filter's, shrunk toward 1 as far as it may be the chain's noise.

    A tilt that followed the noise would only add variance to the trials.
    """
    overall = (mean * before).sum(axis=1, keepdims=True)
    ratio = np.where(link.before > 0, mean / overall, 1)
    noise = (((square - mean**2) * before).sum(axis=1, keepdims=True) / overall**2) / link.draws
    squares = (ratio - 1) ** 2
    signal = np.maximum(((squares - noise) * before).sum(axis=1, keepdims=True), 0)
    # A cell that stands out by several standard errors keeps its value, even if the others do not differ.
    shrinkage = np.fmin(noise / (signal + noise), 9 * noise / squares)
    shrinkage = np.fmin(np.fmax(shrinkage, 0), 1)
    return (1 - shrinkage) * ratio + shrinkage


def _rounded_offspring(step: _Step) -> tuple[np.ndarray, np.ndarray]:
    """The mean number of offspring when its rounding is tilted, and the relative entropy of that tilt."""
    fraction, whole = np.modf(step.moves.weight / step.assumed.mean_weight)
    promise = step.promise[:, step.moves.label]
    mean = 1 + fraction * (promise - 1)
    rounds_up = fraction * promise / mean
    return whole + rounds_up, rounds_up * np.log(promise) - np.log(mean)


class _Problem:
    """Several targets at one row. Each has a row of `terms`, whose tilted mean must reach zero."""

    def __init__(self, recent: Sequence[Link], last: Moves, terms: np.ndarray, independent: bool) -> None:
        self.recent, self.last, self.independent = recent, last, independent
        law = recent[0].before @ last.probability
        self.terms = np.tile(terms / np.sqrt(terms**2 @ law)[:, None], (len(_REMAINDERS), 1))
        self.goal = np.repeat(_REMAINDERS, len(terms)) * np.minimum(self.terms @ law, 0)
        #: By how many rows they lie before the target's.
        self.assumed: dict[int, _Normalisers] = {}

    def may_cost_less(self, rates: np.ndarray) -> np.ndarray:
        """False for a target that a tilt which costs more than its rate in `rates` does not reach."""
        rates, ruled_out = np.tile(rates, len(_REMAINDERS)), np.zeros(len(self.terms), bool)
        for boost in (2, 30):
            window = self._backward(np.arcsinh(np.log(boost * np.sqrt(rates) + 1e-4)))
            parents, laws = self._forward(window)
            ruled_out |= ~self._succeeds(laws[-1]) & (self._rates(window, parents, laws) > rates)
            if ruled_out.all():
                break
        return ~ruled_out[-len(rates) // len(_REMAINDERS) :]

    def solve(self) -> tuple[list[tuple[float, Tilt]], list[tuple[float, Tilt]]]:
        """Each target's rate and tilt, strictly and leniently.

        The normalisers depend on the tilt, so the two are found in turn.
        """
        count = len(self.terms)
        best = [(np.inf, NO_TILT)] * count
        position = self._weakest(np.full(count, -2.9), np.full(count, 7.1), 7)
        for turn in range(_TURNS):
            if turn:
                position = self._weakest(position - 0.4, position + 0.7, 5)
            window = self._backward(position)
            parents, laws = self._forward(window)
            found = self._results(window, parents, laws)
            best = [min(pair, key=lambda each: each[0]) for pair in zip(best, found, strict=True)]
            for lag, (step, before, law) in enumerate(
                reversed(list(zip(window, parents, laws, strict=True)))
            ):
                mean_weight = np.sqrt(step.assumed.mean_weight * (law @ step.moves.weight)[:, None])
                self.assumed[lag] = _Normalisers(mean_weight, (step.assumed.before + before) / 2)
        return best[: count // 2], best[count // 2 :]

    def _succeeds(self, law: np.ndarray) -> np.ndarray:
        return (law * self.terms).sum(axis=1) >= self.goal

    def _weakest(self, low: np.ndarray, high: np.ndarray, halvings: int) -> np.ndarray:
        for _ in range(halvings):
            middle = (low + high) / 2
            enough = self._succeeds(self._forward(self._backward(middle))[1][-1])
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def _backward(self, position: np.ndarray) -> list[_Step]:
        """Carry the last row's tilt back until it has faded. The result runs forward.

        That tilt is exp(sinh(position)) times the terms. The range is so wide because a lost filter's weights
        may be tiny, and then all larger ones must go.
        """
        steps: list[_Step] = []
        tilt = np.minimum(
            np.maximum(np.exp(np.sinh(position))[:, None] * self.terms, _LEAST_TILT), _MOST_TILT
        )
        promise, total = np.ones((len(tilt), CELLS)), 0.0
        for lag, link in enumerate(self.recent):
            moves = link.onward if lag else self.last
            assumed = self.assumed.get(lag) or _Normalisers(np.ones((len(tilt), 1)), link.before[None])
            if lag:
                offspring = moves.weight / assumed.mean_weight
                tilt = tilt_from_offspring(offspring, promise[:, moves.label], self.independent)
            factor = np.exp(tilt)
            mean = np.maximum(factor @ moves.probability.T, 1e-270)
            steps.append(_Step(link, moves, tilt, factor, mean, promise, assumed))
            size = np.minimum(tilt * tilt, 1) @ (link.before @ moves.probability)
            total += size
            if lag > 1 and not (size > _NEGLIGIBLE * total).any():
                break
            promise = _promise(link, assumed.before, factor**2 @ moves.probability.T, mean)
        return steps[::-1]

    def _forward(self, steps: Sequence[_Step]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each row, the tilted filter's mass by cell before it, and its tilted law of the outcomes."""
        parents, laws = [steps[0].link.before[None]], []
        offsets = CELLS * np.arange(len(self.terms))[:, None]
        for step in steps:
            # Without independent resampling the tilt of the moves leaves each parent's mass as it is.
            mass = parents[-1] if self.independent else parents[-1] / step.mean
            law = mass @ step.moves.probability * step.factor
            laws.append(law / law.sum(axis=1, keepdims=True))
            if step is not steps[-1]:
                offspring = step.moves.weight if self.independent else _rounded_offspring(step)[0]
                cells, weighted = step.moves.label + offsets, laws[-1] * offspring
                mass = np.bincount(cells.ravel(), weighted.ravel(), CELLS * len(law)).reshape(-1, CELLS)
                parents.append(mass / mass.sum(axis=1, keepdims=True))
        return parents, laws

    def _rates(
        self, window: Sequence[_Step], parents: Sequence[np.ndarray], laws: Sequence[np.ndarray]
    ) -> np.ndarray:
        rates = np.zeros(len(self.terms))
        for step, mass, law in zip(window, parents, laws, strict=True):
            rates += (law * step.tilt).sum(axis=1)
            if self.independent:
                rates -= np.log((mass * step.mean).sum(axis=1))
            else:
                rates -= (mass * np.log(step.mean)).sum(axis=1)
                if step is not window[-1]:
                    rates += (law * _rounded_offspring(step)[1]).sum(axis=1)
        return rates

    def _results(
        self, window: Sequence[_Step], parents: Sequence[np.ndarray], laws: Sequence[np.ndarray]
    ) -> Iterator[tuple[float, Tilt]]:
        rates, variances = self._rates(window, parents, laws), []
        rates = np.where(self._succeeds(laws[-1]) & np.isfinite(rates), np.maximum(rates, 0), np.inf)
        for step, mass in zip(window, parents, strict=True):
            square = step.factor**2 @ step.moves.probability.T
            if self.independent:
                variances.append((mass * square).sum(axis=1) / (mass * step.mean).sum(axis=1) ** 2 - 1)
            else:
                variances.append((mass * np.fmin(square / step.mean**2 - 1, 10)).sum(axis=1))
        for target, variance in enumerate(np.fmin(np.maximum(np.transpose(variances), 0), 10)):
            first = int(np.argmax(np.cumsum(variance) >= _NEGLIGIBLE * variance.sum()))
            promise = np.array([step.promise[target] for step in window[first:]])
            relative = np.array([step.assumed.mean_weight[target, 0] for step in window[first:]])
            log_means = np.log(relative) + [step.link.log_mean_weight for step in window[first:]]
            yield float(rates[target]), Tilt(promise, log_means, variance[first:])
