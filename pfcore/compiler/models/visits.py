"""States and rows that a filter meets, found by running a very small one on the graphs."""

import math
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, in_order, symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.models.calling import Row, row_reader
from pfcore.models.record import Record

_PARTICLES = 64
_MOST_ROWS, _MOST_POINTS, _MOST_PER_ROW = 160, 100, 16
_WORK = 25_000
"""The effort is bounded by a count of nodes evaluated, and not by the clock, so a check always ends alike."""


class Visit(NamedTuple):
    """A particle and its parent at a row. A diffusion has the state alone."""

    state: list[float]
    parent: list[float]
    row: Any = None
    y: Any = None
    row_values: Any = ()


def _cloud(evaluator: Evaluator, bindings: dict[Expr, Any], rng: np.random.Generator) -> np.ndarray:
    results = evaluator(bindings, rng, _PARTICLES)
    cloud = np.empty((len(results), _PARTICLES))
    for place, result in zip(cloud, results, strict=True):
        place[:] = result
    return cloud


def _initial(traced: TracedModel | TracedDiffusion, rng: np.random.Generator) -> np.ndarray:
    try:
        return _cloud(Evaluator(traced.initial.draw_components(SymbolicNoise())), {}, rng)
    except NotImplementedError:
        return np.full((traced.dimension, _PARTICLES), np.nan)


def _spread(length: int, count: int) -> list[int]:
    """All rows, or the first ones and a selection up to the last."""
    later = np.linspace(count // 2, length - 1, count - count // 2).astype(int).tolist()
    return list(range(length)) if length <= count else [*range(count // 2), *later]


def discrete_visits(traced: TracedModel, record: Record, rng: np.random.Generator) -> list[Visit]:
    cloud, read, values = _initial(traced, rng), row_reader(traced.model, record), traced.row_values(record)
    y_previous = symbols("y_previous", traced.channels)
    try:
        drawn = traced.transition.draw_components(SymbolicNoise())
        if record.blank:
            observe = Evaluator(traced.observation.draw_components(SymbolicNoise()))
    except NotImplementedError:  # the filter, or the simulation, reports the missing method
        return []
    try:
        weigh = Evaluator([traced.observation.marginal_log_density(traced.y, list(map(np.isnan, traced.y)))])
    except NotImplementedError:
        weigh = Evaluator([0.0])
    size = len(in_order(drawn)) * traced.rows(record).substeps.mean() + len(traced.transition.numbers())
    affordable = max(2, int(_WORK / (size + 1)))
    rows = _spread(len(record), min(_MOST_ROWS, affordable))
    per_row = min(max(min(affordable, _MOST_POINTS) // len(rows), 1), _MOST_PER_ROW)
    move, visits, y = Evaluator(drawn), [], np.full(traced.channels, np.nan)
    for r in rows:
        row: Row = read(r)
        at = dict(zip(traced.row_symbols, values[r], strict=True))
        if record.blank:
            row = row._replace(y_previous=y if len(y) > 1 else float(y[0]))
            at.update(zip(y_previous, y, strict=True))
        parents = cloud if row.t else np.full_like(cloud, np.nan)
        if row.t:
            cloud = _cloud(move, {**at, traced.t: row.t - 1, **dict(zip(traced.x, cloud, strict=True))}, rng)
        at.update(zip((traced.t, *traced.x, *traced.x_previous), (row.t, *cloud, *parents), strict=False))
        y = _cloud(observe, at, rng)[:, 0] if record.blank else record.observations[r]
        # The extremes come first, since rare branches lie there.
        key = cloud[r % traced.dimension]
        extremes = [key.argmax(), key.argmin()][:: 1 - r % 2 * 2]
        own = [at[name] for name in traced.row_symbols]
        for i in [*extremes, *range(per_row)][:per_row]:
            visits.append(Visit(cloud[:, i].tolist(), parents[:, i].tolist(), row, y, own))
        if not np.isfinite(cloud).all():
            break
        at.update(zip(traced.y, y, strict=True))
        (log_weights,) = weigh(at, None, _PARTICLES)
        if np.ndim(log_weights) and math.isfinite(top := log_weights.max()):
            edges = np.exp(log_weights - top).cumsum()
            cloud = cloud[:, edges.searchsorted(rng.random(_PARTICLES) * edges[-1])]
    return visits


def diffusion_visits(traced: TracedDiffusion, record: Record, rng: np.random.Generator) -> list[Visit]:
    """Euler steps of the signal across the record."""
    assert record.clock is not None
    (x,), steps = _initial(traced, rng), min(len(record), _MOST_POINTS // 2)
    dt, coefficients = record.clock.dt * len(record) / steps, Evaluator([traced.drift, traced.diffusion])
    states = []
    for _ in range(steps):
        states += [float(x.min()), float(x.max())]
        drift, diffusion = coefficients({traced.x[0]: x})
        x = x + drift * dt + diffusion * math.sqrt(dt) * rng.standard_normal(_PARTICLES)
    return [Visit([state], [state]) for state in states if abs(state) < 1e100]
