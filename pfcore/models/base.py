"""The classes that a user subclasses to write a model, and copies of a model with other parameters."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar, dataclass_transform

from pfcore.errors import PfcoreError, suggest
from pfcore.models.parameters import as_plain, parameter_checks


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
    """Every parameter, as numbers and lists."""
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
