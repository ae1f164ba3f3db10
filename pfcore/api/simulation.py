"""`pfcore.simulate`."""

from typing import TYPE_CHECKING

import numpy as np

from pfcore.api.arguments import Arguments
from pfcore.backends.loading import channels_of, load_model
from pfcore.models import Diffusion, Model
from pfcore.records.python import as_clock
from pfcore.records.source import blank_record
from pfcore.variables import RECORDS, make_dataset

if TYPE_CHECKING:
    import xarray as xr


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
    given = Arguments.checked({"steps": steps, "seed": seed, "record": record})
    clock = as_clock(model, given.steps, horizon, report_every)
    blank = blank_record(given.steps, channels_of(model) or 1, clock, given.record)
    state, observation = load_model(model, blank).simulate(blank, given.seed)
    coords = {
        "time": clock.fine_times if clock else np.arange(1, given.steps + 1),
        "channel": np.arange(observation.shape[1]),
        "component": np.arange(state.shape[1]),
    }
    return make_dataset(RECORDS, {"observation": observation, "state": state}, coords, without=("record",))
