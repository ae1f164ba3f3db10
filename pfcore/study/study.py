"""A study that has passed every check."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pfcore.algorithms.protocol import Algorithm, Options
    from pfcore.backends.loading import LoadedModel
    from pfcore.records.source import RecordSource
    from pfcore.reference.methods import ReferenceSettings


class Sweep(NamedTuple):
    key: str
    values: list[Any]


class Automatic(NamedTuple):
    """Which keys a pilot is to choose, and the CPU time that it and the study may take."""

    particles: bool
    replications: bool
    seconds: float = 0.0
    #: How many sub-studies share the budget. `seconds` is the share of one.
    sharers: int = 1
    #: How many times longer than the cost model says the model runs, once the pilot has timed it.
    slowdown: float = 1.0


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study, as `load_study` returns it. One with a sweep has the fields of its first sub-study."""

    name: str
    seed: int
    loaded: LoadedModel = field(repr=False)
    records: RecordSource = field(repr=False)
    #: Each filter by its name, checked against the model and the records.
    algorithms: dict[str, Algorithm] = field(repr=False)
    particles: list[int]
    replications: int
    functionals: list[str]
    moments: list[int]
    exceedances: list[float]
    target_errors: list[float]
    target_likelihood_variances: list[float]
    verdicts: bool
    #: How many replications store their per-time arrays. None: all.
    keep_paths: int | None
    reference: ReferenceSettings
    path: Path | None
    #: Relative to the results folder: "<name>", or "<name>/<label>" for a sub-study.
    folder: str
    #: A hash of all that invalidates every stored replication: model, parameters, records and seed.
    identity: str
    description: dict[str, Any] = field(repr=False)
    #: The identity by which releases up to 0.2.0 stored this study's results.
    former_identity: str = ""
    #: What the pilot designs for: "rate", "error" or "likelihood".
    goal: str = "rate"
    target_loss_probability: float | None = None
    #: The model that simulates the records, if that is not `loaded`: the points of `at` share their records.
    simulator: LoadedModel | None = field(default=None, repr=False)
    #: Set until a pilot has chosen. Until then `particles` and `replications` are the least it may choose.
    automatic: Automatic | None = None
    sweep: Sweep | None = None
    parts: tuple[Study, ...] = field(default=(), repr=False)

    @property
    def model(self) -> Any:
        return self.loaded.model

    @property
    def filters(self) -> dict[str, Options]:
        return {name: algorithm.options for name, algorithm in self.algorithms.items()}

    @property
    def against_truth(self) -> bool:
        return self.reference.method == "truth"

    @property
    def n_records(self) -> int:
        return self.records.count

    @property
    def steps(self) -> int:
        return len(self.records.sample)

    @property
    def dimension(self) -> int:
        return self.loaded.dimension

    @property
    def channels(self) -> int:
        return self.records.sample.channels

    def resolved(self) -> dict[str, Any]:
        """The study file's keys as JSON values, with defaults filled in and no absolute path."""
        return deepcopy(self.description)

    def substudies(self) -> list[Study]:
        """A study for each swept value, or just this one."""
        return list(self.parts) or [self]
