"""What the spaces that call a user's methods directly have in common."""

from typing import Any

from pfcore.models.arguments import moving_method, rows_of
from pfcore.models.covariates import CovariateReader
from pfcore.models.record import Record


class PlainSpace:
    #: Whether the state is a vector, as `initial` last returned it.
    vector_state = False
    #: The method that gives the likelihood.
    observer: str

    def __init__(self, model: Any, record: Record) -> None:
        self.model, self.record, self.rows = model, record, rows_of(model, record)
        self.name, self.mover = type(model).__name__, moving_method(model)
        self.covariates = CovariateReader(record, self.rows)
