"""Simulating a record, running a particle filter on one, and resampling."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
from pydantic import Field

from pfcore.api.inputs import as_clock, as_observations
from pfcore.errors import PfcoreError
from pfcore.filters.options import FilterOptions
from pfcore.filters.prepared import prepare_filter
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS, MAX_SEED, MAX_STEPS
from pfcore.models import Diffusion, Model
from pfcore.validation import Integer, Settings
from pfcore.variables import RECORDS, REPLICATIONS, RUN, make_dataset

if TYPE_CHECKING:
    import xarray as xr


class _Arguments(Settings):
    seed: Integer = Field(0, ge=0, le=MAX_SEED)
    record: Integer = Field(0, ge=0, lt=2**32)
    steps: Integer = Field(1, ge=1, le=MAX_STEPS)
    n_particles: Integer = Field(1, ge=1, le=MAX_PARTICLES)
    replications: Integer = Field(1, ge=1, le=MAX_REPLICATIONS)


def simulate(
    model: Model | Diffusion,
    steps: int,
    seed: int = 0,
    *,
    record: int = 0,
    horizon: float | None = None,
    report_every: float | None = None,
) -> "xr.Dataset":
    """A record drawn from the model: `observation(time, channel)` and `state(time, component)`.

    It is the record of that number in a study with that seed. A diffusion's observations are the
    increments of Y over `steps` Euler steps up to `horizon`.
    """
    from pfcore.filters.simulation import simulate_record

    given = _Arguments.checked({"steps": steps, "seed": seed, "record": record})
    clock = as_clock(model, given.steps, horizon, report_every)
    state, observation = simulate_record(model, given.steps, given.seed, given.record, clock)
    coords = {
        "time": clock.fine_times if clock else np.arange(1, given.steps + 1),
        "channel": np.arange(observation.shape[1]),
        "component": np.arange(state.shape[1]),
    }
    return make_dataset(RECORDS, {"observation": observation, "state": state}, coords, without=("record",))


def run_filter(
    model: Model | Diffusion,
    observations: Any,
    n_particles: int,
    replications: int | Iterable[int] = 1,
    seed: int = 0,
    functionals: Iterable[str] | None = None,
    *,
    record: int = 0,
    horizon: float | None = None,
    report_every: float | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Independent runs of one particle filter, on this thread. `options` are a study's filter options.

    `replications` is a count, or a list of indices. With a study's `seed`, `record` and `n_particles`,
    an index gives that replication of the study, bit for bit.
    """
    given = _Arguments.checked({"n_particles": n_particles, "seed": seed, "record": record})
    indices, values = _as_indices(replications), as_observations(observations)
    clock = as_clock(model, len(values), horizon, report_every)
    prepared = prepare_filter(model, values, functionals, FilterOptions.checked(options), clock)
    results = len(indices) * len(prepared.times) * (8 * len(prepared.functionals) + 20)
    needed, memory = prepared.bytes_needed(given.n_particles) + results, psutil.virtual_memory().total
    if needed > memory:
        raise PfcoreError(
            f"these runs need {needed / 1e9:.3g} GB, and this machine's memory is {memory / 1e9:.3g} GB; "
            "use fewer particles or replications, or a study, which keeps its results on disk"
        )
    runs = prepared.run(given.n_particles, indices, seed=given.seed, record=given.record)
    coords = {"replication": indices, "time": prepared.times, "functional": prepared.functionals}
    return make_dataset(
        REPLICATIONS, {name: getattr(runs, name) for name in REPLICATIONS}, coords, without=RUN[:3]
    )


def _as_indices(replications: Any) -> np.ndarray:
    if not isinstance(replications, Iterable) or getattr(replications, "ndim", 1) == 0:
        return np.arange(_Arguments.checked({"replications": replications}).replications)
    indices = np.asarray(list(replications))
    if (
        indices.ndim != 1
        or indices.dtype.kind not in "iu"
        or not 0 <= indices.min() <= indices.max() < MAX_REPLICATIONS
    ):
        raise PfcoreError(
            f"replications: must be a count, or a list of indices from 0 to {MAX_REPLICATIONS - 1}"
        )
    if len(np.unique(indices)) < len(indices):
        raise PfcoreError("replications: an index is listed twice, and would give the same run twice")
    return indices.astype(np.int64)


def resample(weights: Any, scheme: str = "multinomial", seed: int = 0) -> np.ndarray:
    """The parent of each offspring: as many as there are weights, or about as many with `branching`."""
    from pfcore.filters.resampling.standalone import draw_parents

    FilterOptions.checked({"resampling": scheme})
    try:
        if np.iscomplexobj(weights):
            raise TypeError
        values = np.asarray(weights, np.float64)
    except (TypeError, ValueError):
        raise PfcoreError("weights: must be a list of real numbers") from None
    if values.ndim != 1 or not 1 <= len(values) <= MAX_PARTICLES:
        raise PfcoreError(
            f"weights: must be one list of 1 to {MAX_PARTICLES} numbers; their shape is {values.shape}"
        )
    for problem, found in (
        ("NaN", np.isnan(values)),
        ("negative", values < 0),
        ("infinite", np.isinf(values)),
    ):
        if found.any():
            raise PfcoreError(f"weights: the one at index {found.argmax()} is {problem}")
    if not values.any():
        raise PfcoreError("weights: all are zero")
    return draw_parents(values, scheme, _Arguments.checked({"seed": seed}).seed)
