"""A study's records as a Dataset."""

from typing import TYPE_CHECKING

import numpy as np

from pfcore.study.places import located
from pfcore.study.study import Study
from pfcore.variables import RECORDS, make_dataset

if TYPE_CHECKING:
    import xarray as xr


def make_records(study: Study) -> "xr.Dataset":
    """The content of records.zarr. A simulated record depends on the seed and its own number only."""
    coords = {
        "record": np.arange(study.n_records),
        "time": np.arange(1, study.steps + 1) if study.clock is None else study.clock.fine_times,
        "channel": np.arange(study.channels),
    }
    if study.observations is not None:
        return make_dataset(RECORDS, {"observation": study.observations.copy()}, coords)

    from pfcore.filters.simulation import simulate_record

    state = np.empty((study.n_records, study.steps, study.dimension))
    observation = np.empty((study.n_records, study.steps, study.channels))
    for record in range(study.n_records):
        with located(f"{study.path or study.name}: simulating record {record}"):
            state[record], observation[record] = simulate_record(
                study.model, study.steps, study.seed, record=record, clock=study.clock
            )
    coords["component"] = np.arange(study.dimension)
    return make_dataset(RECORDS, {"observation": observation, "state": state}, coords)
