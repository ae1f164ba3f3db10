"""Run a traced model as a StateSpace, by evaluating its graphs on all particles at once in NumPy."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from pfcore.backends.faults import Fault, log_ratio
from pfcore.compiler.models.methods import fill_in
from pfcore.compiler.models.traced import TracedDiffusion, TracedModel
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.dispatch import Requirement, Value
from pfcore.models.record import Record


class _Method:
    """Evaluates one of a model's methods, and raises a Fault if one of the method's requirements fails."""

    def __init__(self, label: str, values: Sequence[Value], requirements: Iterable[Requirement]) -> None:
        self._label, self._size, self._requirements = label, len(values), list(requirements)
        checks = [part for item in self._requirements for part in (item.holds, item.value)]
        self._evaluate = Evaluator([*values, *checks])

    def __call__(
        self, bindings: dict[Expr, Any], n: int, time: float, rng: Generator | None = None
    ) -> np.ndarray:
        results = self._evaluate(bindings, rng, n)
        checks = iter(results[self._size :])
        for item, holds, value in zip(self._requirements, checks, checks, strict=True):
            if not np.asarray(holds).all():
                holds, value = np.broadcast_arrays(holds, value)
                raise Fault(self._label, time, fill_in(item.problem, value[holds == 0].flat[0]))
        values = np.empty((self._size, n))
        for place, result in zip(values, results, strict=False):
            place[:] = result
        return values


def _usable(name: str, log_weight: Value) -> Requirement:
    return Requirement(log_weight < math.inf, f"{name} is {{value}}", log_weight)


class _Space:
    def __init__(self, traced: Any, record: Record) -> None:
        self.traced, self.record = traced, record
        self._methods: dict[Any, _Method] = {}
        self._first_row: dict[Expr, Any] = {}

    def on(self, record: Record) -> Self:
        """The same model on another record. The two share their prepared methods."""
        other = type(self)(self.traced, record)
        other._methods = self._methods
        return other

    def _method(self, name: str, use: Any, build: Callable[[Any], tuple[Any, Any]]) -> _Method:
        """Prepare a method once.

        `build` derives the values and further requirements from the method's result.
        """
        if (name, use) not in self._methods:
            values, more = build(getattr(self.traced, name))
            own = self.traced.methods[name].requirements
            if isinstance(use, tuple):  # it names the missing channels, and `build` knows what the rest need
                own = []
            elif use == "draw":
                own = [*own, *self.traced.methods[name].draw_requirements]
            label = self.traced.labels.get("observe") if (name, use) == ("observation", "draw") else None
            self._methods[name, use] = _Method(label or self.traced.labels[name], values, [*own, *more])
        return self._methods[name, use]

    def _drawing(self, name: str) -> _Method:
        return self._method(name, "draw", lambda law: SymbolicNoise().draw(law))

    def initial(self, n: int, rng: Generator) -> np.ndarray:
        return self._drawing("initial")(self._first_row, n, 0, rng)


class GraphSpace(_Space):
    def __init__(self, traced: TracedModel, record: Record) -> None:
        super().__init__(traced, record)
        self.rows, self._row_values = traced.rows(record), traced.row_values(record)
        self._first_row = dict(zip(traced.row_symbols, self._row_values[0], strict=True))
        self._new = symbols("new", traced.dimension)

    def transition(self, x: np.ndarray, row: int, rng: Generator) -> np.ndarray:
        return self._before(self._drawing("transition"), x, row, rng)

    def log_transition(self, x: np.ndarray, previous: np.ndarray, row: int) -> np.ndarray:
        return self._before(self._density("transition"), previous, row, new=x)[0]

    def propose(self, x: np.ndarray, row: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        new = self._before(self._drawing("proposal"), x, row, rng)
        prior, proposed = (
            self._before(self._density(name), x, row, new=new)[0] for name in ("transition", "proposal")
        )
        return new, log_ratio(prior, proposed, self.traced.name, self.rows.t[row] - 1)

    def lookahead(self, x: np.ndarray, row: int) -> np.ndarray:
        return self._before(self._method("lookahead", "value", lambda value: ([value], [])), x, row)[0]

    def log_likelihood(
        self, x: np.ndarray, previous: np.ndarray | None, y: np.ndarray, row: int
    ) -> np.ndarray:
        missing = np.isnan(y).tolist()

        def build(law: Any) -> tuple[Any, Any]:
            density, requirements = self.traced.weighing(missing)
            return [density], [*requirements, _usable("the observation's log-density", density)]

        return self._at(self._method("observation", tuple(missing), build), x, previous, y, row)[0]

    def observe(self, x: np.ndarray, previous: np.ndarray | None, row: int, rng: Generator) -> np.ndarray:
        return self._at(self._drawing("observation"), x, previous, self.record.observations[row], row, rng)

    def expressions(
        self, name: str, use: str, values: Sequence[Value], x: np.ndarray, row: int
    ) -> np.ndarray:
        """Evaluate expressions in a method's arguments, such as its moments, for one row of the record."""
        method, y = self._method(name, use, lambda _: (values, [])), self.record.observations[row]
        return self._at(method, x, None, y, row) if name == "observation" else self._before(method, x, row)

    def row_bindings(self, row: int) -> dict[Expr, Any]:
        """The values of the symbols for a row's observation, times and covariates."""
        values = *self.record.observations[row], *self._row_values[row]
        return dict(zip((*self.traced.y, *self.traced.row_symbols), values, strict=True))

    def _density(self, name: str) -> _Method:
        whole = [False] * self.traced.dimension
        return self._method(name, "density", lambda law: ([law.marginal_log_density(self._new, whole)], []))

    def _bindings(self, x: np.ndarray, y: np.ndarray, row: int, t: float) -> dict[Expr, Any]:
        traced = self.traced
        names, values = (
            (traced.t, *traced.x, *traced.y, *traced.row_symbols),
            (t, *x, *y, *self._row_values[row]),
        )
        return dict(zip(names, values, strict=True))

    def _before(
        self, method: _Method, x: np.ndarray, row: int, rng: Generator | None = None, new: Any = ()
    ) -> np.ndarray:
        t = float(self.rows.t[row] - 1)
        bindings = self._bindings(x, self.record.observations[row], row, t) | dict(
            zip(self._new, new, strict=False)
        )
        return method(bindings, x.shape[1], t, rng)

    def _at(
        self,
        method: _Method,
        x: np.ndarray,
        previous: Any,
        y: np.ndarray,
        row: int,
        rng: Generator | None = None,
    ) -> np.ndarray:
        bindings = self._bindings(x, y, row, t := float(self.rows.t[row]))
        if self.traced.x_previous:
            bindings |= dict(zip(self.traced.x_previous, previous, strict=True))
        return method(bindings, x.shape[1], t, rng)


class GraphDiffusion(_Space):
    def __init__(self, traced: TracedDiffusion, record: Record) -> None:
        super().__init__(traced, record)

    def coefficients(self, x: np.ndarray, time: float) -> tuple[np.ndarray, ...]:
        methods = (
            self._method(name, "value", lambda value: ([value], []))
            for name in ("drift", "diffusion", "sensor")
        )
        return tuple(method({self.traced.x[0]: x}, len(x), time)[0] for method in methods)
