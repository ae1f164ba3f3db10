"""A study's records as a Dataset."""

from typing import TYPE_CHECKING

import numpy as np

from pfcore.backends.loading import LoadedModel
from pfcore.records.source import RecordSource
from pfcore.study.study import Study
from pfcore.study.tasks import PureTask, RunTasks, run_here

if TYPE_CHECKING:
    import xarray as xr

# Many short records are simulated in about this many tasks, none with more than this many values.
_TASKS, _TASK_VALUES = 64, 2**20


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
    for some in run_tasks(_simulations(study, range(known, study.n_records))):
        for name in names:
            made[name] += list(some[name])
    return study.records.dataset((np.array(made.pop("state"), float), np.array(made["observation"], float)))


def _simulations(study: Study, numbers: range) -> list[PureTask]:
    shared, name = (study.records, study.simulator or study.loaded, study.seed), study.path or study.name
    size = max(
        min(len(numbers) // _TASKS, _TASK_VALUES // (study.steps * (study.dimension + study.channels))), 1
    )
    tasks = []
    for some in (numbers[first : first + size] for first in range(0, len(numbers), size)):
        which = f"record {some[0]}" if len(some) == 1 else f"records {some[0]} to {some[-1]}"
        tasks.append(PureTask(str(some), _simulate, (some,), shared, f"{name}: simulating {which}"))
    return tasks


def _simulate(shared: tuple[RecordSource, LoadedModel, int], numbers: range) -> dict[str, np.ndarray]:
    source, model, seed = shared
    states, observations = zip(*(source.simulate(model, seed, number) for number in numbers), strict=True)
    return {"state": np.array(states), "observation": np.array(observations)}
