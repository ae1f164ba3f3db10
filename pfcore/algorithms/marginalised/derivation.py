"""Derive one step of the marginalised filter from a model's graphs.

A draw from the transition is a graph in the state and the noise. Its nodes are visited in order, and each is
either a number that the particle knows, or an affine form in the Gaussian variables: the marginalised
components and the normal variates. A component that is not marginalised is drawn from the law of its form,
and the Gaussian variables are conditioned on that draw. This is how the linear part may drive the nonlinear
one, as in the mixed model of Schön, Gustafsson and Nordlund (2005). The coefficients may depend on anything
that the particle knows, such as the regime of a switching model (Chen and Liu 2000).
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

from pfcore.algorithms.marginalised.gaussians import Factor, JointGaussian
from pfcore.compiler.algebra import OFFSET, Affine, as_text, combined
from pfcore.compiler.models.methods import SUBSTEPS
from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.graph import Expr, in_order, rewritten, substitute, symbols
from pfcore.compiler.tracing.noise import Recipe, SymbolicNoise
from pfcore.compiler.tracing.operations import with_causes
from pfcore.dispatch import Value, is_constant
from pfcore.distributions import Distribution, Independent, MultivariateNormal, Normal
from pfcore.distributions.base import Either
from pfcore.engines.symbolic import Stage, SymbolicStep, general_step
from pfcore.errors import ModelError, PfcoreError
from pfcore.math import sqrt, where

_MOST_TRIALS = 300
"""Sets of components that `auto` tries before it settles for the best so far."""


class Misfit(Exception):
    """Some marginalised components are not linear and Gaussian given the rest."""

    def __init__(self, problem: str, *remedies: Collection[int]) -> None:
        """Each remedy is a set of components.

        At least one of these sets must be left out of the marginalisation.
        """
        super().__init__(problem, *remedies)
        self.problem, self.remedies = problem, remedies


class _Noise(SymbolicNoise):
    """A source of noise that unrolls loops, and separates a simulator's failure from the value it returns."""

    unrolls = True
    #: Each is a condition, and the NaN that says what failed.
    failures: tuple[Sequence[Value], ...] = ()

    def follow(self, recipe: Recipe) -> list[Value]:
        first, *rest = super().follow(recipe)
        if getattr(first, "op", "") == "failure":  # It fails for every particle.
            self.failures, first = (*self.failures, (1.0, first)), 0.0
        elif getattr(first, "op", "") == "where" and getattr(first.args[1], "op", "") == "failure":
            self.failures, first = (*self.failures, first.args[:2]), first.args[2]
        return [first, *rest]


class Derived(NamedTuple):
    #: The new state, with the conditional mean of each marginalised component.
    x: list[Value]
    factor: Factor
    log_potential: Value


class Derivation:
    def __init__(self, names: Sequence[str], linear: Sequence[int], substeps: int) -> None:
        """`names` are those of all components, and `linear` the places of the marginalised ones."""
        self.names, self.linear, self.substeps = names, linear, substeps
        self._old, self._new = (
            dict(enumerate(symbols(name, len(names)))) for name in ("linear_old", "linear_new")
        )
        self._places = {symbol: k for each in (self._old, self._new) for k, symbol in each.items()}

    def row(
        self, step: SymbolicStep, x: Sequence[Value] | None, factor: Factor, weighs: bool = True
    ) -> Derived:
        """Derive one step from the state `x`, or from the initial distribution if `x` is None."""
        means = {k: x[k] for k in self.linear} if x else {}
        joint, noise = JointGaussian(means, factor, self._old), _Noise()
        drawn, forms = self._moved(step, x, noise, lambda form: joint.draw(form, noise.normal()))
        uses_previous = x and step.traced.x_previous
        joint.define(
            {self._new[k]: forms[k] for k in self.linear},
            [self._old[k] for k in self.linear if uses_previous],
        )
        log_potential = 0.0
        for part, channels, observed in self._observed(step, x, drawn, noise) if weighs else ():
            y, missing = [step.y[k] for k in channels], [step.missing[k] for k in channels]
            if observed is None:
                log_potential += where(sum(missing) == len(y), 0.0, part.marginal_log_density(y, missing))
            for form, value, is_missing in zip(observed or (), y, missing, strict=False):
                law, variance = joint.marginal(form)
                log_potential += where(is_missing, 0.0, _log_density(value, law.mean, variance, form))
                joint.condition(law, variance, value - law.mean, is_missing)
        means, factor = joint.factorised({k: self._new[k] for k in self.linear})
        new = [means.get(k, value) for k, value in enumerate(drawn)]
        return Derived(self._checked(step, x, new, noise, weighs), factor, log_potential)

    def check_fit(self, traced: Any) -> None:
        """Raise Misfit unless the components can be marginalised. This does none of the Kalman algebra."""
        step = general_step(traced, Stage.GAP)
        for x in (traced.x, None):
            noise = _Noise()
            drawn, _ = self._moved(step, x, noise, lambda _, noise=noise: noise.uniform())  # type: ignore[misc]
            if x:
                list(self._observed(step, x, drawn, noise))

    def _moved(
        self, step: SymbolicStep, x: Sequence[Value] | None, noise: _Noise, draw: Callable[[Affine], Value]
    ) -> tuple[list[Value], dict[int, Affine]]:
        """The new state, with a symbol for each marginalised component; and the forms of those."""
        method, old = ("transition", self._with_symbols(x, self._old)) if x else ("initial", [])
        label, law = step.traced.labels[method], getattr(step.traced, method)
        at = step.arguments(old, step.t - 1 if x else 0.0) | {SUBSTEPS: float(self.substeps)}
        numbers = iter(substitute(law.numbers(), at))
        try:
            values = unrolled(law.mapped(lambda _: next(numbers)).draw_components(noise))
        except ModelError as error:
            raise Misfit(f"{label} needs a fixed number of draws, but {error}", self.linear) from None
        own = [value for k, value in enumerate(values) if k not in self.linear]
        private = _variates(values) - _linear_terms([values[k] for k in self.linear])
        walk = _Walk(self, label, dict(zip(old, self.names, strict=False)), draw, own, private)
        walk.visit(values)
        for k in self.linear:
            if lone := (_variates([values[k]]) & walk.not_gaussian) - _variates(own):
                text = as_text(walk.first_use(values[k], lone), walk.names)
                raise Misfit(f"the noise that {label} gives it is not Gaussian: {text}", [k])
        forms = {k: walk.form(values[k]) for k in self.linear}
        return [
            self._new[k] if k in forms else walk.form(value)[OFFSET] for k, value in enumerate(values)
        ], forms

    def _observed(
        self, step: SymbolicStep, x: Sequence[Value] | None, new: Sequence[Value], noise: _Noise
    ) -> Iterator[tuple[Distribution, range, list[Affine] | None]]:
        """Yield each independent part of the observation, with its channels and any affine forms that it
        needs.
        """
        old = self._with_symbols(x, self._old) if x else [math.nan] * len(new)
        law, label, first = step.traced.observation, step.traced.labels["observation"], 0
        numbers = iter(unrolled(substitute(law.numbers(), step.arguments(new, step.t, old))))
        names = {
            value: name
            for state in (old, new)
            for value, name in zip(state, self.names, strict=True)
            if isinstance(value, Expr)
        }
        for part in _parts(law.mapped(lambda _: next(numbers))):
            channels, first = range(first, first + part.size), first + part.size
            if not (read := self.components_in(part.numbers())):
                yield part, channels, None
                continue
            walk = _Walk(self, label, names)
            if (moments := _gaussian(part)) is None:
                kind, text = (
                    getattr(part, "label", type(part).__name__),
                    next(filter(lambda n: self.components_in([n]), part.numbers())),
                )
                raise Misfit(
                    f"{label} reads it in a law that is not Gaussian: {kind}({as_text(text, names)})", read
                )
            if in_spread := self.components_in(entries := [entry for row in moments[1] for entry in row]):
                text = as_text(next(entry for entry in entries if self.components_in([entry])), names)
                raise Misfit(f"the variance in {label} depends on it: {text}", in_spread)
            errors = MultivariateNormal([0.0] * part.size, moments[1]).draw_components(noise)
            values = unrolled([mean + error for mean, error in zip(moments[0], errors, strict=True)])
            walk.visit(values, _variates(errors) - _variates([*new, *moments[0], *entries]))
            yield part, channels, list(map(walk.form, values))

    def _checked(
        self, step: SymbolicStep, x: Sequence[Value] | None, new: list[Value], noise: _Noise, weighs: bool
    ) -> list[Value]:
        """The model's own checks, made at the conditional means."""
        method, time = ("transition", step.t - 1) if x else ("initial", 0.0)
        step.law(method, x or (), time)
        if x and step.traced.max_dt:
            (count,) = substitute([SUBSTEPS], step.arguments((), time))
            problem = f"marginalise needs {self.substeps} sub-steps in every row, and this one has {{value}}"
            step.require(count == self.substeps, step.traced.labels[method], time, problem, count)
        for failure in noise.failures:
            code, payload = substitute(failure, {self._old[k]: x[k] for k in self.linear} if x else {})
            new[0] = where(code, payload, new[0])
        problem = with_causes("a draw from it is {value}", noise._problems)
        for k in range(len(new)):
            if k not in self.linear or (k == 0 and noise.failures):
                step.require(abs(new[k]) < math.inf, step.traced.labels[method], time, problem, new[k])
        if weighs:
            step.weighed(new, x or [math.nan] * len(new), lambda *_: [])
        return new

    def components_in(self, values: Sequence[Value]) -> list[int]:
        """The marginalised components that these values depend on."""
        return sorted({self._places[expr] for expr in in_order(values) if self.is_component(expr)})

    def is_component(self, expr: Any) -> bool:
        return isinstance(expr, Expr) and expr in self._places

    def _with_symbols(self, x: Sequence[Value], names: dict[int, Expr]) -> list[Value]:
        return [names[k] if k in self.linear else value for k, value in enumerate(x)]


class _Walk:
    """A visit to the nodes of a graph, which finds each one's value or form."""

    def __init__(
        self,
        derivation: Derivation,
        label: str,
        names: dict[Any, str],
        draw: Callable[[Affine], Value] | None = None,
        drawn: Sequence[Value] = (),
        private: Collection[Expr] = (),
    ) -> None:
        """`drawn` are the other components. No marginalised one is linear in a `private` variate."""
        self._derivation, self._label, self.names = derivation, label, names
        self._draw, self._drawn, self._private = draw, set(map(id, drawn)), private
        self._values: dict[int, Value] = {}
        self._forms: dict[int, Affine] = {}
        #: The variates that act in some other way than as Gaussian noise.
        self.not_gaussian: set[Expr] = set()

    def form(self, value: Value) -> Affine:
        if not isinstance(value, Expr):
            return {OFFSET: value}
        return self._forms.get(id(value)) or {OFFSET: self._values[id(value)]}

    def visit(self, values: Sequence[Value], normals: Collection[Expr] | None = None) -> None:
        """`normals` are the variates that are Gaussian variables. By default all normal ones are."""
        for expr in in_order(values):
            kind = expr.data.partition(":")[0] if expr.op == "symbol" else ""
            if self._derivation.is_component(expr) or (
                kind == "normal" and (normals is None or expr in normals)
            ):
                self._forms[id(expr)] = {expr: 1.0}
            elif not (any(id(arg) in self._forms for arg in expr.args) and self._combine(expr)):
                rewritten([expr], self._values)
                self.not_gaussian |= {expr} if kind == "uniform" else set()
            if id(expr) in self._drawn and id(expr) in self._forms:
                self._realise(expr)

    def first_use(self, value: Value, variates: Collection[Expr]) -> Value:
        """A small part of an expression that shows how it uses one of these variates."""
        return next(
            (
                expr
                for expr in in_order([value])
                if any(arg in variates for arg in expr.args if isinstance(arg, Expr))
            ),
            value,
        )

    def _combine(self, expr: Expr) -> bool:
        """Give the node its form, or say that it has none because its arguments had to be drawn."""
        if (form := combined(expr.op, list(map(self.form, expr.args)))) is not None:
            form = {key: value for key, value in form.items() if key is OFFSET or not is_constant(value, 0)}
            if form.keys() - {OFFSET}:
                self._forms[id(expr)] = form
            else:
                self._values[id(expr)] = form.get(OFFSET, 0.0)
            return True
        forms = {arg: self._forms[id(arg)] for arg in expr.args if id(arg) in self._forms}
        read = {arg: self._derivation.components_in(list(form)) for arg, form in forms.items()}
        # An argument can be drawn if that leaves the marginalised components with a spread of their own.
        free = [arg for arg, form in forms.items() if not read[arg] or form.keys() & self._private]
        is_product = expr.op == "multiply" and len(forms) == 2
        if self._draw is None or len(free) < (1 if is_product else len(forms)):
            blocking = [read[arg] for arg in forms.keys() - set(free)] or list(read.values())
            remedies = sorted(blocking) if is_product else [{k for places in blocking for k in places}]
            raise Misfit(f"{self._label} is not linear in it: {as_text(expr, self.names)}", *remedies)
        for arg in free[:1] if is_product else free:
            self.not_gaussian |= _variates([arg]) & forms[arg].keys()
            self._realise(arg)
        return is_product and self._combine(expr)

    def _realise(self, expr: Expr) -> None:
        assert self._draw is not None
        self._values[id(expr)] = self._draw(self._forms.pop(id(expr)))


def _variates(values: Sequence[Value]) -> set[Expr]:
    return {
        expr
        for expr in in_order(values)
        if expr.op == "symbol" and expr.data.startswith(("normal:", "uniform:"))
    }


def _linear_terms(values: Sequence[Value]) -> set[Expr]:
    """The nodes that reach these values through sums, products and choices alone."""
    found = {value for value in values if isinstance(value, Expr)}
    for expr in reversed(in_order(values)):
        if expr in found and expr.op in ("add", "subtract", "negative", "multiply", "divide", "where"):
            found |= {arg for arg in expr.args if isinstance(arg, Expr)}
    return found


def _parts(law: Distribution) -> list[Distribution]:
    return [part for each in law.parts for part in _parts(each)] if isinstance(law, Independent) else [law]


def _gaussian(law: Distribution) -> Any:
    """The means and the covariance matrix, if the law is Gaussian on every branch."""
    if isinstance(law, Either):
        return law.moments() if _gaussian(law.yes) and _gaussian(law.no) else None
    return law.gaussian()


def _log_density(value: Value, mean: Value, variance: Value, form: Affine) -> Value:
    """A channel without noise may be certain, and then it is compared with some room for rounding."""
    if any(
        isinstance(key, Expr) and key.data.startswith("normal:") and isinstance(size, float)
        for key, size in form.items()
    ):
        return Normal(mean, sqrt(variance)).log_density(value)
    return MultivariateNormal([mean], [[variance]]).log_density([value])


def largest_fit(traced: Any, names: Sequence[str], substeps: int) -> list[int]:
    """Search for the largest set of components that can be marginalised together.

    A search is needed because either factor of a product could be the linear one.
    """
    waiting = deque([tuple(range(len(names)))])
    seen: set[tuple[int, ...]] = set()
    best: tuple[int, ...] = ()
    while waiting:
        if len(linear := waiting.pop()) <= len(best) or linear in seen:
            continue
        if best and len(seen) > _MOST_TRIALS:
            break
        seen.add(linear)
        try:
            Derivation(names, linear, substeps).check_fit(traced)
            best = linear
        except Misfit as misfit:
            waiting += (tuple(k for k in linear if k not in remedy) for remedy in misfit.remedies)
    return list(best)


def refuse_misfit(traced: Any, derivation: Derivation) -> None:
    try:
        derivation.check_fit(traced)
    except Misfit as misfit:
        names = " and ".join(
            dict.fromkeys(derivation.names[k] for remedy in misfit.remedies for k in sorted(remedy))
        )
        raise PfcoreError(f"marginalise: {names} cannot be marginalised, since {misfit.problem}") from None
