"""Covariates as a model's methods read them, and the check that a record holds what they read."""

from collections.abc import Iterable, Mapping
from typing import NoReturn, TypeVar

import numpy as np

from pfcore.errors import ModelError, suggest
from pfcore.models.record import Record

T = TypeVar("T")

#: These are not called at a row whose observation is missing.
_NEED_AN_OBSERVATION = {"observation", "log_likelihood", "observe", "proposal", "lookahead"}
_LEAD_TO_A_ROW = {"transition", "step", "proposal", "lookahead"}


class UnknownCovariateError(ModelError, KeyError):
    """A method read a covariate that the record does not have."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put it in quotes


class Covariates(dict[str, T]):
    """The `u` of a method: the covariates of one row, by name."""

    def __missing__(self, name: object) -> NoReturn:
        raise UnknownCovariateError(unknown_covariate(name, self))


def unknown_covariate(name: object, known: Iterable[str]) -> str:
    names = list(known)
    advice = (
        suggest(name, names) if names else "give it under records.covariates, or as covariates= in Python"
    )
    return f'the record has no covariate "{name}"; {advice}'


def check_covariates(model: object, record: Record, reads: Mapping[str, Iterable[str]]) -> None:
    """Refuse a record that lacks a covariate, or a value of one, where the model uses it.

    `reads` holds the covariates that each method reads, such as {"observation": ["temp"]}.
    """
    for method, names in reads.items():
        label = f"{type(model).__name__}.{method}"
        for name in names:
            if name not in record.covariates:
                raise UnknownCovariateError(f"{label}: {unknown_covariate(name, record.covariates)}")
            absent = np.isnan(record.covariates[name])
            if absent.any() and (absent := absent & _rows_used(model, record, method)).any():
                more = f" and {absent.sum() - 1} more" if absent.sum() > 1 else ""
                may_skip = method in _NEED_AN_OBSERVATION and not record.blank
                raise ModelError(
                    f'{label} reads the covariate "{name}", which is missing at step {absent.argmax() + 1}'
                    f"{more}; fill it in{', or mark the observation there as missing' * may_skip}"
                )


def _rows_used(model: object, record: Record, method: str) -> np.ndarray:
    used = np.ones(len(record), bool)
    if method in _NEED_AN_OBSERVATION and not record.blank:
        used = ~np.isnan(record.observations).all(axis=1)
    if method in _LEAD_TO_A_ROW and getattr(model, "observe_initial", False):
        used[0] = False
    return used
