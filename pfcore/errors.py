"""The errors that a user can cause."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class PicklableError(Exception):
    """An error that reaches another process unchanged, whatever arguments its constructor takes.

    By default, unpickling calls the constructor with the finished message as its only argument.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _without_constructor, (type(self), self.args), vars(self)


def _without_constructor(kind: type[Exception], args: tuple[Any, ...]) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    return error


class PfcoreError(PicklableError):
    """Something is wrong with the input or the surroundings; the message says what to do.

    Examples
    --------
    >>> import pfcore
    >>> try:
    ...     pfcore.resample([0.0, 0.0])
    ... except pfcore.PfcoreError as error:
    ...     print(error)
    weights: all are zero
    """


class ModelError(PfcoreError):
    """A model cannot be compiled, or gave a value that no law can have."""


class CollapsedPoolError(PfcoreError):
    """Too few of a pool's runs reached the end of the record. More particles may help."""


class PfcoreWarning(UserWarning):
    """The work goes on, but perhaps not as the user meant it; the message says what to check.

    Examples
    --------
    To stop at each one instead:

    >>> import warnings
    >>> import pfcore
    >>> with warnings.catch_warnings(action="error", category=pfcore.PfcoreWarning):
    ...     runs = pfcore.run_filter(pfcore.models.Growth(), [0.3], n_particles=10)
    """


def suggest(name: object, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else all of them."""
    names = list(valid)
    if nearest := get_close_matches(str(name).lower(), names, n=1):
        return f'did you mean "{nearest[0]}"?'
    return f"choose from {', '.join(names)}" if names else "there are none to choose from"
