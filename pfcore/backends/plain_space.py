"""What the spaces that call a user's methods directly have in common."""

from typing import Any, Self

from pfcore.models.arguments import moving_method, rows_of
from pfcore.models.covariates import CovariateReader
from pfcore.models.record import Record

_LEARNED = ("vector_state", "_whole", "_plain")


class PlainSpace:
    #: Whether the state is a vector, as `initial` last returned it.
    vector_state = False
    #: The method that gives the likelihood.
    observer: str

    def __init__(self, model: Any, record: Record) -> None:
        self.model, self.record, self.rows = model, record, rows_of(model, record)
        self.name, self.mover = type(model).__name__, moving_method(model)
        self.covariates = CovariateReader(record, self.rows)

    def on(self, record: Record) -> Self:
        """The same model on another record. It keeps what `initial` has shown about the states."""
        other = type(self)(self.model, record)
        vars(other).update({name: value for name, value in vars(self).items() if name in _LEARNED})
        return other
