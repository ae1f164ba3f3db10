"""A study's records as a Dataset."""

from typing import TYPE_CHECKING

import numpy as np

from pfcore.inputs.places import located
from pfcore.study.study import Study

if TYPE_CHECKING:
    import xarray as xr


def make_records(study: Study) -> "xr.Dataset":
    """The content of records.zarr."""
    if not study.records.simulated:
        return study.records.dataset()
    state = np.empty((study.n_records, study.steps, study.dimension))
    observation = np.empty((study.n_records, study.steps, study.channels))
    for record in range(study.n_records):
        with located(f"{study.path or study.name}: simulating record {record}"):
            state[record], observation[record] = study.records.simulate(study.loaded, study.seed, record)
    return study.records.dataset((state, observation))
