"""The classes that a user subclasses to write a model, and the types of their parameters."""

import functools
import sys
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, dataclass_transform, get_origin

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from pfcore.distributions.base import own_annotations
from pfcore.errors import ModelError, PfcoreError, suggest
from pfcore.validation import explain

# The types of a model's parameters, and the check of a value against its type.


def _as_array(value: Any, ndim: int | None = None) -> np.ndarray:
    kind = {1: "a list of numbers", 2: "a list of rows of numbers, all of one length"}.get(
        ndim or 0, "numbers"
    )
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"must be {kind}, not {value!r:.60}") from None
    if (ndim is not None and array.ndim != ndim) or not array.size:
        raise ValueError(f"must be {kind}, not {value!r:.60}")
    if not np.isfinite(array).all():
        raise ValueError("must hold finite numbers only")
    array.flags.writeable = False
    return array


Positive: TypeAlias = Annotated[float, Field(gt=0)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]
Vector: TypeAlias = Annotated[Any, BeforeValidator(lambda value: _as_array(value, 1))]
Matrix: TypeAlias = Annotated[Any, BeforeValidator(lambda value: _as_array(value, 2))]
Numbers: TypeAlias = Annotated[Any, BeforeValidator(lambda value: _as_array(value))]
"""A number, a vector or a matrix."""

_DECLARATIONS = ("state_names", "accumulators")
"""These attributes describe the state. They are not parameters, even when they are annotated."""

_CONFIG = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)


def as_plain(value: Any) -> Any:
    """Convert arrays and tuples to lists, and NumPy's numbers to Python's."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [as_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _annotations(cls: type) -> dict[str, Any]:
    found = {}
    for base in reversed(cls.__mro__):
        scope = dict(getattr(sys.modules.get(base.__module__), "__dict__", {}))
        for method in vars(base).values():
            scope |= getattr(method, "__globals__", {})
        for name, annotation in own_annotations(base).items():
            annotation = getattr(annotation, "__forward_arg__", annotation)
            try:
                found[name] = eval(annotation, scope) if isinstance(annotation, str) else annotation
            except Exception as error:
                raise ModelError(f"{cls.__name__}.{name}: cannot read its type: {error}") from None
    return {name: kind for name, kind in found.items() if ClassVar not in (kind, get_origin(kind))}


def _checker(name: str, kind: Any) -> Callable[[Any], Any]:
    adapter = TypeAdapter(Numbers if np.ndarray in (kind, get_origin(kind)) else kind, config=_CONFIG)

    def check(value: Any) -> Any:
        try:
            checked = adapter.validate_python(as_plain(value))
        except ValidationError as error:
            raise PfcoreError(explain(error, name).splitlines()[0]) from None
        if isinstance(value, bool) and not isinstance(checked, bool):
            raise PfcoreError(f"{name}: must be a number, not {value}")
        return checked

    return check


def parameter_checks(cls: type) -> dict[str, Callable[[Any], Any]]:
    """Return a function that checks a value for each annotated attribute of a model's class, in order."""
    return _parameter_checks(cls)


@functools.lru_cache(maxsize=256)
def _parameter_checks(cls: type) -> dict[str, Callable[[Any], Any]]:
    return {
        name: _checker(name, kind)
        for name, kind in _annotations(cls).items()
        if not name.startswith("_") and name not in _DECLARATIONS
    }


# The base classes of models, and copies of a model with other parameters.


@dataclass_transform(eq_default=False)
class Parametrised:
    """Annotated class attributes are parameters, checked against their types."""

    def __init__(self, *values: Any, **named: Any) -> None:
        names = list(parameter_checks(type(self)))
        if len(values) > len(names) or set(names[: len(values)]) & set(named):
            raise PfcoreError(f"{type(self).__name__} takes each of these once: {', '.join(names)}")
        given = dict(zip(names, values, strict=False)) | named
        for name in given:
            if name not in names:
                raise PfcoreError(
                    f"{name}: unknown parameter of {type(self).__name__}; {suggest(name, names)}"
                )
        for name in names:
            if name not in given and not hasattr(self, name):
                raise PfcoreError(f"{name}: {type(self).__name__} needs a value for this parameter")
            setattr(self, name, given[name] if name in given else getattr(self, name))
        _check(self)

    def check(self) -> None:
        """Override it to refuse a combination of parameters, by raising ValueError."""

    def __setattr__(self, name: str, value: Any) -> None:
        check = parameter_checks(type(self)).get(name)
        super().__setattr__(name, check(value) if check else value)

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value!r:.80}" for name, value in parameters_of(self).items())
        return f"{type(self).__name__}({parameters})"


class Model(Parametrised):
    """A hidden Markov model in discrete time, written for one particle. A subclass defines:

    ``initial(self)``
        The law of x_0.
    ``transition(self, x, t)``
        The law of x_{t+1} given x_t, for t = 0, 1, ... If it also asks for ``rng``, it returns the next
        state itself. Or ``step`` with `max_dt`, for sub-steps.
    ``observation(self, x, t)``
        The law of y_t given x_t, for t = 1, 2, ...
    ``log_likelihood(self, x, y, t)``, ``observe(self, x, t, rng)``
        In place of ``observation``: log p(y_t | x_t), as a number or with a term for each channel, and a
        draw of y_t. The second is needed only to simulate.
    ``proposal(self, x, y, t)``, ``lookahead(self, x, y, t)``
        Optional, for guided and auxiliary filters, with y = y_{t+1}: a law for x_{t+1}, and a number near
        log p(y | x_t).

    Methods may also ask by name for ``time``, ``dt``, ``u``, ``x_previous`` and ``y_previous``, and the
    class may set `state_names`, `accumulators` and `observe_initial`.

    Parameters
    ----------
    *values, **named
        Values for the annotated class attributes, which are the model's parameters.

    Examples
    --------
    >>> import pfcore
    >>> from pfcore.distributions import Normal
    >>> class Walk(pfcore.Model):
    ...     sd: float = 0.5
    ...     def initial(self):
    ...         return Normal(0, 1)
    ...     def transition(self, x, t):
    ...         return Normal(x, self.sd)
    ...     def observation(self, x, t):
    ...         return Normal(x, 1)
    >>> round(pfcore.exact_filter(Walk(sd=1), [3.0]).expectation.item(), 9)
    2.0
    """


class Diffusion(Parametrised):
    """A scalar model in continuous time: dX = drift(X) dt + diffusion(X) dV, dY = sensor(X) dt + dW.

    A subclass defines ``initial(self)``, which returns a law, and ``drift(self, x)``, ``diffusion(self, x)``
    and ``sensor(self, x)``, which return numbers.

    Parameters
    ----------
    *values, **named
        Values for the annotated class attributes, which are the model's parameters.

    Examples
    --------
    >>> import pfcore
    >>> from pfcore.distributions import Dirac
    >>> class DoubleWell(pfcore.Diffusion):
    ...     def initial(self):
    ...         return Dirac(0)
    ...     def drift(self, x):
    ...         return x - x**3
    ...     def diffusion(self, x):
    ...         return 0.5
    ...     def sensor(self, x):
    ...         return x
    >>> pfcore.simulate(DoubleWell(), steps=100, horizon=1).observation.shape
    (100, 1)
    """


AnyModel = TypeVar("AnyModel", bound=Parametrised)


def parameters_of(model: Parametrised) -> dict[str, Any]:
    """Return every parameter of a model, as plain numbers and lists."""
    return {name: as_plain(getattr(model, name)) for name in parameter_checks(type(model))}


def with_parameters(model: AnyModel, overrides: Mapping[str, Any] | None) -> AnyModel:
    """A checked copy with some parameters changed. It keeps public attributes that a `Model` gained."""
    if not overrides:
        return model
    kind, own = type(model), vars(model)
    names = parameter_checks(kind)
    if kind.__init__ is not Parametrised.__init__ or not overrides.keys() <= names.keys():
        changed = kind(**{**parameters_of(model), **{str(name): value for name, value in overrides.items()}})
    else:  # Only the new values are checked, since a sampler comes here at every step.
        changed = object.__new__(kind)
        vars(changed).update({name: own[name] for name in names})
        for name, value in overrides.items():
            setattr(changed, name, value)
        _check(changed)
    if len(own) > len(names) and isinstance(model, Model | Diffusion):
        for name, value in own.items():
            if not name.startswith("_") and not isinstance(getattr(kind, name, None), cached_property):
                vars(changed).setdefault(name, value)
    return changed


def _check(model: Parametrised) -> None:
    try:
        model.check()
    except (ValueError, AssertionError) as error:
        raise PfcoreError(str(error)) from None


class ArrayModel(Parametrised):
    """A model whose methods take and return arrays of particles, for a simulator that exists already.

    It may call any library, and runs on the ``numpy`` backend. A subclass defines:

    ``initial(self, n, rng)``
        x_0, of shape (n,) or (n, d). `rng` is a `numpy.random.Generator`.
    ``transition(self, x, t, rng)``
        x_{t+1}, of the shape of `x`. Or ``step`` with `max_dt`, as in a `Model`.
    ``log_likelihood(self, x, y, t)``
        log p(y_t | x_t), of shape (n,). `y` is a float for one channel, and otherwise a vector with NaN
        where a channel is missing. It is not called when all of `y` is missing.
    ``observe(self, x, t, rng)``
        Optional, to simulate records: y_t for each particle, of shape (n,) or (n, channels).

    The methods may ask by name for ``time``, ``dt``, ``u``, ``x_previous`` and ``y_previous``, and the class
    may set `state_names`, `accumulators` and `observe_initial`, all as in a `Model`.

    Parameters
    ----------
    *values, **named
        Values for the annotated class attributes, which are the model's parameters.

    Examples
    --------
    >>> import pfcore
    >>> class Walk(pfcore.ArrayModel):
    ...     sd: float = 0.5
    ...     def initial(self, n, rng):
    ...         return rng.normal(size=n)
    ...     def transition(self, x, t, rng):
    ...         return x + rng.normal(0, self.sd, size=len(x))
    ...     def log_likelihood(self, x, y, t):
    ...         return -0.5 * (y - x) ** 2 - 0.9189385
    >>> pfcore.run_filter(Walk(), [0.3, 0.1], n_particles=100).estimate.shape
    (1, 2, 1)
    """
