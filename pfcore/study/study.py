"""A study that has passed every check."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np

    from pfcore.filters.options import FilterOptions
    from pfcore.models import Diffusion, Model
    from pfcore.models.clock import Clock


class Sweep(NamedTuple):
    key: str
    values: list[Any]


@dataclass(frozen=True, eq=False)
class Study:
    """What `load_study` returns. A study with a sweep has the fields of its first sub-study."""

    name: str
    seed: int
    model: Model | Diffusion
    filters: dict[str, FilterOptions]
    particles: list[int]
    replications: int
    functionals: list[str]
    moments: list[int]
    exceedances: list[float]
    target_errors: list[float]
    reference: str
    clock: Clock | None
    n_records: int
    steps: int
    dimension: int
    channels: int
    path: Path | None
    #: Relative to the results folder: "<name>", or "<name>/<label>" for a sub-study.
    folder: str
    #: A hash of all that invalidates every stored replication: model, parameters, records and seed.
    identity: str
    #: (record, time, channel) as read from files; None when the records are simulated.
    observations: np.ndarray | None = field(repr=False)
    #: Each filter, prepared on a record of the right shape: good for sizes and times, not for running.
    sizing: dict[str, Any] = field(repr=False)
    description: dict[str, Any] = field(repr=False)
    sweep: Sweep | None = None
    parts: tuple[Study, ...] = field(default=(), repr=False)

    def resolved(self) -> dict[str, Any]:
        """The study file's keys as JSON values, with defaults filled in and no absolute path."""
        return deepcopy(self.description)

    def substudies(self) -> list[Study]:
        """A study for each swept value, or just this one."""
        return list(self.parts) or [self]
