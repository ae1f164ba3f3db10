"""Runs that also keep their particles, or one path through them."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pfcore.algorithms.particle.algorithm import as_stored
from pfcore.backends.streams import Use, generator
from pfcore.compiler.resampling import capacity
from pfcore.engines.feynman_kac import ANCESTOR
from pfcore.engines.protocol import RunKey
from pfcore.models.record import Record

_Generation = tuple[np.ndarray, np.ndarray]
"""For the particles of one report: the index of each one's ancestor at the report before, and its state."""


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
