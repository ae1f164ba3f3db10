"""The arguments that a model's methods may ask for by name, and their values at each time step."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfcore.errors import ModelError, suggest
from pfcore.models.record import Record
from pfcore.models.state import max_dt_of, observes_initial

_INTERVAL = ("time", "dt", "u")
_ROW = ("time", "u", "x_previous", "y_previous")


class Signature(NamedTuple):
    leading: tuple[str, ...]  # given by position, under any name
    optional: tuple[str, ...] = ()  # given to a method that names them


MODEL = {
    "initial": Signature((), ("rng", "u")),
    "transition": Signature(("x", "t"), ("rng", *_INTERVAL)),
    "step": Signature(("x", "t"), ("rng", *_INTERVAL)),
    "observation": Signature(("x", "t"), _ROW),
    "log_likelihood": Signature(("x", "y", "t"), _ROW),
    "observe": Signature(("x", "t"), ("rng", *_ROW)),
    "proposal": Signature(("x", "y", "t"), _INTERVAL),
    "lookahead": Signature(("x", "y", "t"), _INTERVAL),
    "drift": Signature(("x",)),
    "diffusion": Signature(("x",)),
    "sensor": Signature(("x",)),
}
ARRAY_MODEL = {
    "initial": Signature(("n",), ("rng", "u")),
    **{name: MODEL[name] for name in ("transition", "step", "log_likelihood", "observe")},
}


def asked_names(method: Callable[..., Any], signature: Signature, label: str) -> tuple[str, ...]:
    """Return the names of the arguments that follow a method's leading ones and have no default."""
    parameters = inspect.signature(method)
    try:
        leading = parameters.bind_partial(*signature.leading).arguments
    except TypeError:
        leading = None
    if leading is None or set(leading) & {"rng", *_ROW[2:]}:
        usage = ", ".join(["self", *signature.leading])
        raise ModelError(f"{label} takes the wrong arguments; write `def {label.split('.')[-1]}({usage})`")
    names = tuple(
        name
        for name, item in parameters.parameters.items()
        if name not in leading
        and item.default is item.empty
        and item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)
    )
    for name in names:
        if name in signature.leading:  # another argument stands in its place
            usage = f"def {label.split('.')[-1]}({', '.join(['self', *signature.leading])})"
            extra = next(other for other in leading if other not in signature.leading)
            weighs = extra == "y" and label.endswith(".observation")
            raise ModelError(
                f'{label} takes the wrong arguments: "{extra}" stands where "{name}" belongs; write `{usage}`'
                + ", or `def log_likelihood(self, x, y, t)` in its place" * weighs
            )
        if name not in signature.optional:
            usage = f"def {label.split('.')[-1]}({', '.join(['self', *signature.leading])})"
            more = f"; after those, {suggest(name, signature.optional)}" if signature.optional else ""
            raise ModelError(
                f'{label} takes the wrong arguments: pfcore does not know "{name}"; write `{usage}`{more}'
            )
    return names


def moving_method(model: object) -> str:
    """Which method moves the state: `transition`, or `step` in a model that has no `transition`."""
    has_step = callable(getattr(model, "step", None))
    return "step" if has_step and not callable(getattr(model, "transition", None)) else "transition"


def weighing_method(model: object) -> str:
    """Which method gives the likelihood: `observation`, or `log_likelihood` in a model without that."""
    has_own = callable(getattr(model, "log_likelihood", None))
    return (
        "log_likelihood" if has_own and not callable(getattr(model, "observation", None)) else "observation"
    )


def asks_for_covariates(model: object) -> bool:
    methods = filter(callable, (getattr(model, name, None) for name in MODEL))
    return any("u" in inspect.signature(method).parameters for method in methods)


def takes_uneven_times(model: object) -> bool:
    """Whether the model has `step` or asks for `time` or `dt`. Only its signatures are read."""
    if isinstance(model, type):  # no model at all, which is reported where it is loaded
        return False
    if moving_method(model) == "step":
        return True
    for name, signature in (MODEL | ARRAY_MODEL).items():
        method, label = getattr(model, name, None), f"{type(model).__name__}.{name}"
        unused = name in ("log_likelihood", "observe") and weighing_method(model) == "observation"
        timed = name != "step" and not unused and "time" in signature.optional and callable(method)
        if method and timed and {"time", "dt"} & set(asked_names(method, signature, label)):
            return True
    return False


def asks_for_interval(model: object) -> bool:
    """Whether a method reads the start or the length of the interval that leads to a row."""
    methods = filter(
        callable, (getattr(model, name, None) for name in ("transition", "proposal", "lookahead"))
    )
    return moving_method(model) == "step" or any(
        {"time", "dt"} & set(inspect.signature(each).parameters) for each in methods
    )


class Rows(NamedTuple):
    """The time interval that leads to each row of a record, and the arguments of that row's observation."""

    #: The index of the state that the row observes. The transition into it is called with t - 1.
    #: It is 0 in the first row of a model with `observe_initial`, and no transition leads there.
    t: np.ndarray
    start: np.ndarray
    dt: np.ndarray
    time: np.ndarray
    #: How many equal sub-steps `step` takes over the interval.
    substeps: np.ndarray
    y_previous: np.ndarray


def substep_counts(start: Any, end: Any, max_dt: Any) -> Any:
    """How many equal sub-steps an interval takes, for numbers or arrays."""
    # The slack absorbs the rounding of the times, so that an interval of 1 with max_dt = 1 / 7 takes 7.
    slack = 1e-9 * (end - start) + 4 * np.spacing(np.maximum(abs(end), abs(start)))
    return np.maximum(np.ceil((end - start - slack) / max_dt), 1)


def rows_of(model: object, record: Record) -> Rows:
    times, first = record.row_times, int(not observes_initial(model))
    start = np.concatenate([[record.start_time if first else times[0]], times[:-1]])
    dt, max_dt = times - start, max_dt_of(model)
    has_substeps = max_dt and moving_method(model) == "step"
    substeps = substep_counts(start, times, max_dt) if has_substeps else np.ones(len(record))
    previous = np.concatenate([np.full((1, record.channels), np.nan), record.observations[:-1]])
    return Rows(record.first_row + first + np.arange(len(record)), start, dt, times, substeps, previous)
