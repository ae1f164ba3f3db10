"""The base class of distributions, each of which has parameters, a way to draw, and a density."""

import copy
import dataclasses
import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any, ClassVar, NoReturn, Self, TypeAlias, TypeVar, dataclass_transform

import numpy as np

from pfcore.dispatch import Requirement, Value, apply, as_scalar, find_symbolic
from pfcore.distributions.noise import GeneratorNoise, Noise
from pfcore.errors import PfcoreError
from pfcore.math import where

Gaussian: TypeAlias = tuple[Sequence[Value], Sequence[Sequence[Value]]]


def own_annotations(cls: type) -> dict[str, Any]:
    """The annotations in the body of a class. A name that is not defined yet stays a forward reference."""
    if sys.version_info >= (3, 14):  # annotations are evaluated lazily, and are not among `vars(cls)`
        import annotationlib

        return annotationlib.get_annotations(cls, format=annotationlib.Format.FORWARDREF)
    return inspect.get_annotations(cls)


@dataclass_transform(eq_default=False)
class Distribution:
    """A law. A subclass lists its parameters as annotated fields, and defines `draw` and `log_density`.

    Both are plain Python for one particle. A law that is only drawn from needs no `log_density`, and one
    that only weighs observations needs no `draw`.

    Any law takes arrays as arguments. A model's method that returns such a law gives independent components,
    one for each element. `sample` and `log_density` work element by element.

    Parameters
    ----------
    *values, **named
        A value for each of the subclass's fields.

    Examples
    --------
    >>> import math
    >>> class Waiting(Distribution):
    ...     rate: float
    ...     def draw(self, noise):
    ...         return -math.log(noise.uniform()) / self.rate
    ...     def log_density(self, value):
    ...         return math.log(self.rate) - self.rate * value if value >= 0 else -math.inf
    >>> Waiting(1.0).log_density(2.0)
    -2.0
    """

    discrete: ClassVar[bool] = False
    is_vector: ClassVar[bool] = False
    scalar_parameters: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        for name in set(own_annotations(cls)) & set(vars(Distribution)):
            if name in ("draw", "log_density", "requirements") or (name == "size" and not cls.is_vector):
                meaning = "the number of its components" if name == "size" else "a method"
                raise PfcoreError(
                    f"{cls.__name__} cannot have a field called {name}, which in every distribution is "
                    f"{meaning}; rename it, for example to {name}_"
                )
            if name not in vars(cls) and callable(vars(Distribution)[name]):
                setattr(cls, name, dataclasses.field())  # or the method would be its default
        dataclasses.dataclass(cls, eq=False, init="__init__" not in vars(cls))
        if not cls.__module__.startswith(("pfcore.distributions", "pfcore.compiler")):
            for name in ("draw", "log_density", "support"):
                if isinstance(method := vars(cls).get(name), FunctionType):
                    setattr(cls, name, _for_one_particle(method))

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, list | tuple | np.ndarray):
                continue
            if not self.scalar_parameters:
                setattr(self, name, nested(value))
            elif not isinstance(value, np.ndarray):
                setattr(self, name, value[0] if len(value) == 1 else as_array(value))

    def draw(self, noise: Noise) -> Value:
        raise NotImplementedError(f"{type(self).__name__} has no draw method")

    def sample(self, rng: Any, size: int | tuple[int, ...] | None = None) -> Value:
        """Draw from the law.

        Parameters
        ----------
        rng
            The `rng` of a model's method, or a `numpy.random.Generator`.
        size
            With a NumPy generator, the shape of an array of draws. By default that of the parameters.

        Returns
        -------
        A float, or an int for a count. The components of a vector lie along the last axis of an array.

        Examples
        --------
        >>> from pfcore.distributions import Binomial
        >>> Binomial(7, 1.0).sample(np.random.default_rng(0))
        7
        """
        if isinstance(rng, np.random.Generator):
            noise: Noise = GeneratorNoise(rng, (shape_of(self) or None) if size is None else size)
        elif size is None:
            noise = rng if isinstance(rng, Noise) else rng.noise
            if (shape := shape_of(self)) and not getattr(noise, "shape", ()):
                drawn = [law.sample(noise) for law in elements_of(self, shape)]
                items = [item for vector in drawn for item in vector] if self.is_vector else drawn
                return noise.array(items).reshape(shape + (self.size,) * self.is_vector)
        else:
            raise TypeError("sample with a size has no compiled form")
        for item in named_requirements(self):
            noise.require(*item)
        values = self.draw_components(noise)
        if shape := getattr(noise, "shape", ()):
            values = [np.broadcast_to(value, shape).copy() for value in values]
        if self.discrete:
            values = list(map(noise.whole, values))
        return noise.array(values) if self.is_vector else values[0]

    def _as_a_number(self, *_: Any) -> NoReturn:
        name = type(self).__name__
        raise PfcoreError(
            f"{name}(...) is a distribution, and is used as a number. To draw from it, let the method ask "
            f"for `rng` and write {name}(...).sample(rng)"
        )

    __float__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _as_a_number
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __lt__ = __gt__ = _as_a_number

    def log_density(self, value: Value) -> Value:
        """The log of the density, or of the probability for a discrete law; -inf outside the support."""
        raise NotImplementedError(f"{type(self).__name__} has no log_density method")

    def requirements(self) -> Iterable[Requirement]:
        """Return the conditions that the parameters must satisfy."""
        return ()

    def density_requirements(self) -> Iterable[Requirement]:
        """Return the conditions for computing the density, which may be weaker than those for drawing."""
        return self.requirements()

    def moments(self) -> Gaussian | None:
        """The means and the covariance matrix, if they are known."""
        return self.gaussian()

    def tail_index(self) -> Value | None:
        """The order from which absolute moments are infinite: inf if all exist, and None if not known."""
        return None

    def support(self) -> tuple[Value, Value]:
        """The least and greatest value of a scalar law."""
        return -math.inf, math.inf

    def gaussian(self) -> Gaussian | None:
        """The means and the covariance matrix, if the law is Gaussian (a point mass is)."""
        return None

    @property
    def size(self) -> int:
        return 1

    def draw_components(self, noise: Noise) -> list[Value]:
        return list(self.draw(noise)) if self.is_vector else [self.draw(noise)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        """The log-density of the components that are not missing."""
        if self.size == 1:
            return where(missing[0], 0.0, self.log_density(values[0]))
        absent = sum(missing)  # the marginals of a user's vector law are not known
        return where(absent == self.size, 0.0, where(absent == 0, self.log_density(tuple(values)), math.nan))

    def channel_terms(self, values: Sequence[Value], missing: Sequence[Value]) -> list[Value] | None:
        """The log-density of each component, or 0 if it is missing. None unless they are independent."""
        return [self.marginal_log_density(values, missing)] if self.size == 1 else None

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        """The same law with `change` applied to every number in its parameters."""

        def visit(value: Any) -> Any:
            if isinstance(value, Distribution):
                return value.mapped(change)
            return tuple(map(visit, value)) if isinstance(value, tuple) else change(value)

        changed = object.__new__(type(self))
        vars(changed).update({name: visit(value) for name, value in vars(self).items()})
        return changed

    def numbers(self) -> list[Value]:
        found: list[Value] = []
        self.mapped(found.append)
        return found

    def joined_with(
        self, condition: Value, other: "Distribution", join: Callable[..., Any]
    ) -> "Distribution":
        """Return a distribution that is this one where the condition holds, and `other` elsewhere.

        `join` does the same for parameters.
        """
        if type(self) is type(other):
            with suppress(TypeError):
                joined = copy.copy(self)
                vars(joined).update({k: join(condition, v, vars(other)[k]) for k, v in vars(self).items()})
                return joined
        return Either(condition, self, other)


AnyLaw = TypeVar("AnyLaw", bound=Distribution)


def _for_one_particle(method: FunctionType) -> Callable[..., Any]:
    """Let a user's method, which is written for single numbers, take arrays and symbols too."""

    @functools.wraps(method)
    def call(self: Distribution, *args: Any) -> Any:
        if args and isinstance(args[0], Noise):
            return args[0].run(method, self)
        given = [*args, *self.numbers()]
        if (symbolic := find_symbolic(given)) is not None:
            if not self.is_vector and (shape := shape_of(self, *args)):
                each = zip(elements_of(self, shape), *(_spread(arg, shape) for arg in args), strict=True)
                return as_array([call(*items) for items in each]).reshape(shape)
            return symbolic.dispatch("method", (method, self, *args))
        if self.is_vector or not any(isinstance(item, np.ndarray | list | tuple) for item in given):
            return method(self, *args)
        return np.vectorize(lambda *items: _at_numbers(method, self, items))(*given)

    vars(call)["for_one_particle"] = method
    return call


def _at_numbers(method: FunctionType, law: Distribution, items: Sequence[float]) -> Any:
    n_args = len(items) - len(law.numbers())
    parameters = iter(items[n_args:])
    result = method(law.mapped(lambda _: next(parameters)), *items[:n_args])
    return tuple(map(float, result)) if isinstance(result, tuple) else float(result)


def as_array(items: Sequence[Value]) -> Value:
    """Numbers or symbols as an array that takes NumPy's arithmetic."""
    return np.array(items, np.float64) if find_symbolic(items) is None else apply("positive", list(items))


def shape_of(law: Distribution, *values: Value) -> tuple[int, ...]:
    """The shape to which the arrays among a law's parameters, and these values, broadcast."""
    shapes = {item.shape for item in (*law.numbers(), *values) if isinstance(item, np.ndarray)}
    try:
        return np.broadcast_shapes(*shapes) if shapes else ()
    except ValueError:
        listed = " and ".join(map(str, sorted(shapes)))
        raise PfcoreError(f"{type(law).__name__} is given arrays of the shapes {listed}") from None


def _spread(value: Value, shape: tuple[int, ...]) -> list[Value]:
    if not isinstance(value, np.ndarray):
        return [value] * math.prod(shape)
    return list(map(as_scalar, np.broadcast_to(np.asarray(value), shape).flat))


def elements_of(law: AnyLaw, shape: tuple[int, ...]) -> list[AnyLaw]:
    """A law with arrays for parameters, as one law for each of their elements."""
    columns = [_spread(number, shape) for number in law.numbers()]
    numbers = (number for element in zip(*columns, strict=True) for number in element)
    return [law.mapped(lambda _: next(numbers)) for _ in range(math.prod(shape))]


def nested(value: Any) -> Any:
    """Convert lists and arrays to nested tuples of floats and symbols."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return tuple(map(nested, value))
    return value if isinstance(value, Distribution) else as_scalar(value)


def finite(name: str, value: Value) -> Requirement:
    return Requirement(abs(value) < math.inf, f"{name} is {{value}}", value)


def not_negative(name: str, value: Value) -> Requirement:
    return Requirement(
        (value >= 0) & (value < math.inf), f"{name} is {{value}}, but must be finite and not negative", value
    )


def positive(name: str, value: Value) -> Requirement:
    return Requirement(
        (value > 0) & (value < math.inf), f"{name} is {{value}}, but must be finite and positive", value
    )


def named_requirements(law: Distribution, density_only: bool = False) -> list[Requirement]:
    """The law's requirements, each naming the law at fault."""
    is_own = type(law).__module__.startswith("pfcore.")
    name = getattr(law, "label", type(law).__name__) if is_own else type(law).__name__
    name = "" if name in ("Either", "Independent") else f"{name}'s "
    items = law.density_requirements() if density_only else law.requirements()
    return [item._replace(problem=name + item.problem) for item in items]


def _chosen(condition: Value, yes: Any, no: Any) -> Any:
    """Apply `where` to each pair of items in two nested sequences."""
    if isinstance(yes, list | tuple):
        return [_chosen(condition, a, b) for a, b in zip(yes, no, strict=True)]
    return where(condition, yes, no)


class Either(Distribution):
    """What a method returns when its branches return different kinds of law."""

    condition: Value
    yes: Distribution
    no: Distribution

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.yes.discrete and self.no.discrete

    @property
    def is_vector(self) -> bool:  # type: ignore[override]
        return self.yes.is_vector

    @property
    def size(self) -> int:
        return self.yes.size

    def draw(self, noise: Noise) -> Value:
        if noise.follows_branches:
            return (self.yes if self.condition else self.no).draw(noise)
        return _chosen(self.condition, self.yes.draw(noise), self.no.draw(noise))

    def log_density(self, value: Value) -> Value:
        return where(self.condition, self.yes.log_density(value), self.no.log_density(value))

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return where(
            self.condition, *(law.marginal_log_density(values, missing) for law in (self.yes, self.no))
        )

    def channel_terms(self, values: Sequence[Value], missing: Sequence[Value]) -> list[Value] | None:
        yes, no = (law.channel_terms(values, missing) for law in (self.yes, self.no))
        return None if yes is None or no is None else _chosen(self.condition, yes, no)

    def support(self) -> tuple[Value, Value]:
        low, high = (
            where(self.condition, a, b) for a, b in zip(self.yes.support(), self.no.support(), strict=True)
        )
        return low, high

    def moments(self) -> Gaussian | None:
        yes, no = self.yes.moments(), self.no.moments()
        return None if yes is None or no is None else _chosen(self.condition, yes, no)

    def tail_index(self) -> Value | None:
        yes, no = self.yes.tail_index(), self.no.tail_index()
        return None if yes is None or no is None else where(self.condition, yes, no)

    def requirements(self) -> Iterable[Requirement]:
        return self._requirements(density_only=False)

    def density_requirements(self) -> Iterable[Requirement]:
        return self._requirements(density_only=True)

    def _requirements(self, density_only: bool) -> Iterable[Requirement]:
        for law, elsewhere in ((self.yes, apply("logical_not", self.condition)), (self.no, self.condition)):
            for item in named_requirements(law, density_only):
                yield item._replace(holds=apply("logical_or", elsewhere, item.holds))
