"""The interface between a study and a filter. Nothing outside this package knows an algorithm by its name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from pydantic import Field, field_validator

from pfcore.models.base import as_plain
from pfcore.validation import Settings

if TYPE_CHECKING:
    from pfcore.backends.loading import LoadedModel
    from pfcore.compiler.functionals import Functional
    from pfcore.engines.protocol import Engine
    from pfcore.inputs.python_file import PythonFiles
    from pfcore.models.record import Record
    from pfcore.theory import Theory


class Options(Settings):
    """What every filter takes. An algorithm adds its own options in a subclass."""

    algorithm: Any = Field(
        "particle",
        description="A built-in algorithm, or file.py:function.",
        json_schema_extra={"type": "string"},
    )
    backend: Literal["auto", "compiled", "numpy"] = Field("auto", description="What runs the filter.")
    parameters: dict[str, Any] | None = Field(None, description="Model parameters that this filter believes.")

    @field_validator("parameters")
    @classmethod
    def _plain_parameters(cls, values: dict[str, Any] | None) -> dict[str, Any] | None:
        return {name: as_plain(value) for name, value in values.items()} if values else None

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON values."""
        return self.model_dump(mode="json", exclude_defaults=True)


class Problem(NamedTuple):
    """What a filter is asked to do."""

    #: The model that the filter believes, with its `parameters` applied.
    model: LoadedModel
    #: A record like those that it will run on. Its observations are blank if they are yet to be simulated.
    sample: Record
    functionals: Sequence[Functional]
    #: The parameters in which that model differs from the study's.
    wrong_parameters: Sequence[str]
    #: Where the files that its options name are found.
    files: PythonFiles
    #: Whether rows will arrive one at a time, so that the sample says nothing of the record's length.
    is_open_ended: bool = False


class Cost(NamedTuple):
    """The cost of one replication. It is estimated and not timed, so that it is the same on every machine."""

    seconds: float
    bytes: int
    #: False if a run may take many times as long, as with redraws or a user's own code.
    is_firm: bool = True


class Runs(NamedTuple):
    #: Arrays by replication: the algorithm's `outputs`, and any `log_predictive` (replication, time).
    #: From its collapse on, a run has NaN estimates and an ESS of zero.
    values: dict[str, np.ndarray]
    #: For all of them, without compilation.
    cpu_seconds: float


class Algorithm(Protocol):
    """A filter with its options, checked against a model. It travels to workers by `backends.shipping`."""

    #: The value of the `algorithm` option that selects it.
    name: ClassVar[str]
    options_type: ClassVar[type[Options]]

    options: Any
    functionals: Sequence[Functional]
    #: The backend that runs: "compiled" or "numpy".
    backend: str
    #: The variables of replications.zarr that `run` gives.
    outputs: tuple[str, ...]
    #: Whether `run` holds Python's lock, so that it needs a process for each core and not a thread.
    holds_gil: bool

    @staticmethod
    def serves(model: LoadedModel) -> bool:
        """Whether it is for this kind of model. Several algorithms may then share a name."""

    def __init__(self, problem: Problem, options: Any) -> None:
        """Refuse, with the reason, whatever cannot work. Compile nothing."""

    def fingerprint(self) -> dict[str, Any]:
        """Return what the results depend on, apart from the model, the record and the seed, as JSON."""

    def cost(self, n_particles: int) -> Cost:
        """Estimate the cost of one replication, or raise an error if the algorithm cannot use this N."""

    def theory(self) -> Theory: ...

    def run(self, record: Record, n_particles: int, replications: np.ndarray, seed: int) -> Runs:
        """Run some replications. The result of each depends only on the seed, the record, N and its index."""


@runtime_checkable
class Steppable(Protocol):
    """An algorithm that runs on an engine, so that its runs can be paused, copied and looked into."""

    def engine(self, record: Record, n_particles: int) -> Engine: ...


@runtime_checkable
class Rehearsing(Protocol):
    """An algorithm whose faults show only when it runs. A study runs it once before any work starts."""

    def rehearse(self, record: Record, n_particles: int, seed: int) -> None: ...
