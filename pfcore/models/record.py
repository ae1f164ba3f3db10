"""One observation record, as filters and references receive it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pfcore.models.clock import Clock
from pfcore.models.covariate_table import TablePlace


@dataclass(frozen=True, eq=False)
class Record:
    """The observations, times and covariates of one record. The code that reads them checks them."""

    #: (row, channel), with NaN where missing. For a diffusion, the increments of Y.
    observations: np.ndarray
    #: The record's own times, ascending; dates are days since 1970-01-01. None stands for 1..T.
    times: np.ndarray | None = None
    #: The time of x_0. None stands for one median interval before the first row.
    start: float | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The time grid of a diffusion.
    clock: Clock | None = None
    #: Its place among a study's records, which is part of the key of every random stream.
    number: int = 0
    #: True if the record is yet to be simulated, so that its observations are only placeholders.
    blank: bool = False
    #: The covariates that are interpolated. `covariates` holds those too, at the times of the rows.
    table: TablePlace | None = None
    #: How many rows come before these, if this is a piece of a longer record.
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.observations)

    @property
    def channels(self) -> int:
        return self.observations.shape[1]

    @property
    def row_times(self) -> np.ndarray:
        return np.arange(1.0, len(self) + 1) if self.times is None else self.times

    @property
    def start_time(self) -> float:
        if self.start is not None:
            return self.start
        times = self.row_times
        return float(times[0] - (np.median(np.diff(times)) if len(times) > 1 else 1.0))

    @property
    def report_times(self) -> np.ndarray:
        """The `time` coordinate of estimates."""
        return np.arange(1, len(self) + 1) if self.clock is None else self.clock.times
