"""What the spaces that call a user's methods directly have in common."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pfcore.models.arguments import moving_method, rows_of
from pfcore.models.covariates import Covariates
from pfcore.models.record import Record


class _Watched(Covariates[float]):
    def __init__(self, values: Mapping[str, float], read: set[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> float:
        value = super().__getitem__(name)
        self._read.add(name)
        return value


class PlainSpace:
    #: Whether the state is a vector, as `initial` last returned it.
    vector_state = False
    #: The method that gives the likelihood.
    observer: str

    def __init__(self, model: Any, record: Record) -> None:
        self.model, self.record, self.rows = model, record, rows_of(model, record)
        self.name, self.mover = type(model).__name__, moving_method(model)
        #: The covariates that each method has read so far.
        self.reads: dict[str, set[str]] = defaultdict(set)

    def covariates(self, method: str, row: int) -> Covariates[float]:
        values = {name: float(column[row]) for name, column in self.record.covariates.items()}
        return _Watched(values, self.reads[method])
