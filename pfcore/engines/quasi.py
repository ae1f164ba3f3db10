"""Quasi-random noise for the engines (Gerber and Chopin, 2015), and its definition in NumPy.

At each row the particles are put in order along the Hilbert curve. The first coordinate of a scrambled Sobol
point then chooses a parent, and its other coordinates take the place of the random numbers that move it.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfcore.backends.faults import Fault, log_ratio
from pfcore.backends.loaded import LoadedModel
from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.sqmc import (
    KEY_BITS,
    WORDS_PER_COORDINATE,
    ModelMaps,
    UniformMap,
    coarse_sort,
    direction_numbers,
    hilbert_key,
    place_in_stratum,
    random_words,
    run_keys,
    scrambled,
    sequence_bits,
    shuffled,
    spanned,
)
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, substitute, symbols
from pfcore.compiler.tracing.operations import fill_in, with_causes
from pfcore.engines.plain.cloud import ArrayStep, Cloud
from pfcore.engines.protocol import RunKey, State
from pfcore.engines.symbolic import Stage
from pfcore.models.record import Record


class QuasiRandom:
    """What the engines need to know of a model to drive it with points."""

    def __init__(self, maps: ModelMaps, most_uniforms: int) -> None:
        """No row may take more than `most_uniforms` coordinates to move a particle."""
        self.maps, self.most_uniforms, self.sorted_by = maps, most_uniforms, maps.components_that_matter()

    def substeps(self, record: Record) -> np.ndarray:
        return self.maps.substeps(record)

    def method(self, stage: Stage) -> str:
        """The one that draws the particles of a row."""
        return {Stage.OBSERVED: self.maps.movers[-1], Stage.GAP: "transition", Stage.FIRST: "initial"}[stage]

    def is_normal(self, method: str, substeps: int) -> Sequence[bool]:
        return self.maps.of(method, substeps).is_normal

    def as_model(self, substeps: int, variate: Callable[[int], Expr]) -> Any:
        return self.maps.as_model(substeps, variate)


class PointSets:
    """Sets of n points in 1 + k dimensions, each in the order of its first coordinate.

    Point i has its first coordinate between i / n and (i + 1) / n, and a point of the Sobol sequence as its
    other k. Scrambling that first coordinate and then sorting by it is the same as shuffling the sequence,
    which needs no sort and serves any n. When n is a power of two, the set is a scrambled net.
    """

    def __init__(self, n: int, most_uniforms: int) -> None:
        self.n, self._bits = n, sequence_bits(n)
        self._sobol = spanned(direction_numbers(most_uniforms, self._bits))

    def first(self, key: np.ndarray, step: int) -> np.ndarray:
        """The first coordinate of each point."""
        strata, word = np.arange(self.n, dtype=np.uint32), self._words(key, step, 0)[-1]
        return (strata + (place_in_stratum(strata, word) + 0.5) * 2.0**-31) / self.n

    def others(self, key: np.ndarray, step: int, k: int) -> np.ndarray:
        """The next k coordinates, as (coordinate, point). They are never 0 or 1."""
        words = self._words(key, step, k)
        places = shuffled(np.arange(self.n, dtype=np.uint32), self._bits, words[:, :1])
        digits = scrambled(self._sobol[:k].take(places, axis=1), words[:, 1:, None])
        return digits * 2.0**-32 + ((words[-1, 1:, None] >> 12) + 0.5) * 2.0**-52

    def _words(self, key: np.ndarray, step: int, k: int) -> np.ndarray:
        """(word, coordinate)."""
        places = np.arange((1 + k) * WORDS_PER_COORDINATE, dtype=np.uint32)
        return random_words(list(key), step, places).reshape(1 + k, -1).T


def hilbert_order(x: np.ndarray) -> np.ndarray:
    """The indices that sort states (component, particle).

    Any order leaves the likelihood unbiased, and one that is right to within a few places has all the gain.
    So particles that share a small cell of the curve stay as they come, unless some cell is crowded.
    """
    keys = hilbert_key(list(_cells(x, KEY_BITS // len(x))))
    bits, crowd = coarse_sort(x.shape[1], len(x))
    leading = (keys >> (KEY_BITS - bits)).astype(np.min_scalar_type(2**bits - 1))
    return np.argsort(keys if np.bincount(leading).max() > crowd else leading, kind="stable")


def _cells(x: np.ndarray, bits: int) -> np.ndarray:
    """Standardise each component, squeeze it into (0, 1), and cut that into 2^bits cells."""
    # Measured from a particle, a constant component has no spread even by rounding.
    offset = x - (x[:, :1] + (x - x[:, :1]).mean(axis=1, keepdims=True))
    width = 2 * abs(offset).mean(axis=1, keepdims=True) + sys.float_info.min
    half = 2.0 ** (bits - 1)
    return np.fmin(np.fmax(offset / (abs(offset) + width) * half + half, 0), 2 * half - 1).astype(np.uint32)


INVERTIBLE = {"gamma": "gamma", "poisson": "poisson", "binomial": "binom"}
"""The samplers whose law has an inverse distribution function, with its name in scipy.stats."""


class _Draws:
    """A map on arrays. Each draw by a sampler is SciPy's quantile of its uniform."""

    def __init__(self, law: UniformMap) -> None:
        self.law, sampled = law, law.sampled
        names = dict(zip(sampled, symbols("quantile", len(sampled)), strict=True))
        parts = iter(substitute([*(arg for expr in sampled for arg in expr.args), *law.values], names))
        self._sampled = [
            (names[expr], expr.data, Evaluator(next(parts) for _ in expr.args)) for expr in sampled
        ]
        self._values = Evaluator(parts)

    def __call__(self, bindings: dict[Expr, Any], uniforms: np.ndarray) -> np.ndarray:
        import scipy  # It loads each part on first use.

        variates = zip(self.law.variates, self.law.is_normal, uniforms, strict=True)
        known = bindings | {name: scipy.special.ndtri(u) if normal else u for name, normal, u in variates}
        for name, sampler, arguments in self._sampled:
            known[name] = getattr(scipy.stats, INVERTIBLE[sampler]).ppf(*arguments(known))
        x = np.empty((self.law.size, uniforms.shape[1]))
        for component, value in zip(x, self._values(known), strict=True):
            component[:] = value
        return x


class SobolDraws:
    """The `Noise` of the NumPy engine. A run's source of randomness is the key that scrambles its points."""

    always_resamples = True

    def __init__(self, model: LoadedModel, quasi: QuasiRandom, record: Record, n_particles: int) -> None:
        self.maps, self.points = quasi.maps, PointSets(n_particles, quasi.most_uniforms)
        self._first, self._sorted_by = model.on(record), list(quasi.sorted_by)
        self.draws = functools.cache(lambda *key: _Draws(self.maps.of(*key)))
        self.new = symbols("new", model.dimension)
        laws = [getattr(model.traced, method) for method in self.maps.movers] * self.maps.guided
        self.densities = Evaluator(
            law.marginal_log_density(self.new, [False] * len(self.new)) for law in laws
        )

    def space(self, record: Record) -> "_MappedSpace":
        return _MappedSpace(self, self._first.on(record))

    def source(self, state: State) -> np.ndarray:
        return _key_of(state.key)

    def ancestors(self, cloud: Cloud, step: ArrayStep) -> np.ndarray:
        """The inverse of the ordered particles' distribution function, at the points' first coordinate."""
        order = hilbert_order(cloud.fields["x"][self._sorted_by])
        cumulative = np.cumsum(cloud.weights[order])
        targets = self.points.first(step.rng, step.row + 1) * cumulative[-1]
        return order[
            np.searchsorted(cumulative, np.minimum(targets, np.nextafter(cumulative[-1], 0)), "right")
        ]


@functools.lru_cache(maxsize=16)
def _key_of(key: RunKey) -> np.ndarray:
    return run_keys(*key[:3], np.array([key.replication])).T


class _MappedSpace:
    """A state space whose draws are maps of points. In place of a generator it takes a run's key."""

    def __init__(self, noise: SobolDraws, space: Any) -> None:
        self._noise, self._traced, self._substeps = (
            noise,
            noise.maps.traced,
            noise.maps.substeps(space.record),
        )
        self.record, self.rows, self.log_likelihood = space.record, space.rows, space.log_likelihood
        self._row_values = self._traced.row_values(self.record)

    def initial(self, n: int, key: np.ndarray) -> np.ndarray:
        bindings = dict(zip(self._traced.row_symbols, self._row_values[0], strict=True)) | {
            self._traced.t: 0.0
        }
        return self._draw("initial", 1, bindings, key, int(self._traced.observe_initial))

    def transition(self, x: np.ndarray, row: int, key: np.ndarray) -> np.ndarray:
        return self._move("transition", self._bindings(x, row), row, key)

    def propose(self, x: np.ndarray, row: int, key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bindings = self._bindings(x, row)
        self._check("transition", bindings)
        new = self._move("proposal", bindings, row, key)
        prior, proposed = self._noise.densities(bindings | dict(zip(self._noise.new, new, strict=True)))
        return new, log_ratio(prior, proposed, self._traced.name, self.rows.t[row] - 1) + np.zeros(x.shape[1])

    def _move(self, method: str, bindings: dict[Expr, Any], row: int, key: np.ndarray) -> np.ndarray:
        return self._draw(method, int(self._substeps[row]), bindings, key, self.record.first_row + row + 1)

    def _draw(
        self, method: str, substeps: int, bindings: dict[Expr, Any], key: np.ndarray, step: int
    ) -> np.ndarray:
        self._check(method, bindings)
        draws = self._noise.draws(method, substeps)
        x = draws(bindings, self._noise.points.others(key, step, len(draws.law.is_normal)))
        if not (finite := np.isfinite(x)).all():
            problem = fill_in(with_causes("a draw from it is {value}", draws.law.problems), x[~finite][0])
            raise Fault(self._traced.labels[method], bindings[self._traced.t], problem)
        return x

    def _check(self, method: str, bindings: dict[Expr, Any]) -> None:
        if problem := first_problem(self._traced.methods[method].requirements, bindings):
            raise Fault(self._traced.labels[method], bindings[self._traced.t], problem)

    def _bindings(self, x: np.ndarray, row: int) -> dict[Expr, Any]:
        traced = self._traced
        names = traced.t, *traced.x, *traced.y, *traced.row_symbols
        values = float(self.rows.t[row] - 1), *x, *self.record.observations[row], *self._row_values[row]
        return dict(zip(names, values, strict=True))
