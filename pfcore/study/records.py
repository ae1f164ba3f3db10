"""A study's records as a Dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pfcore.backends.loading import LoadedModel
from pfcore.records.source import RecordSource
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks, run_here

if TYPE_CHECKING:
    import xarray as xr


def make_records(
    study: Study, run_tasks: RunTasks = run_here, stored: "xr.Dataset | None" = None
) -> "xr.Dataset":
    """The content of records.zarr. Simulated records that are `stored` are taken as they are.

    Another type of CPU, or later random streams, would simulate other records than those that the stored
    replications have filtered.
    """
    if not study.records.simulated:
        return study.records.dataset()
    names = ("state", "observation")
    known = 0 if stored is None else min(stored.sizes["record"], study.n_records)
    made: dict[str, list[np.ndarray]] = {
        name: [] if stored is None else list(stored[name].values[:known]) for name in names
    }
    for record in run_tasks(_simulations(study, range(known, study.n_records))):
        for name in names:
            made[name].append(record[name])
    return study.records.dataset((np.array(made.pop("state"), float), np.array(made["observation"], float)))


def _simulations(study: Study, numbers: Sequence[int]) -> list[PureTask]:
    shared, name = (study.records, study.simulator or study.loaded, study.seed), study.path or study.name
    return [PureTask(str(k), _simulate, (k,), shared, f"{name}: simulating record {k}") for k in numbers]


def _simulate(shared: tuple[RecordSource, LoadedModel, int], number: int) -> dict[str, np.ndarray]:
    source, model, seed = shared
    state, observation = source.simulate(model, seed, number)
    return {"state": state, "observation": observation}
