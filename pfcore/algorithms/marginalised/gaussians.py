"""A symbolic Kalman filter, which conditions jointly Gaussian variables on one of them at a time.

Each variable is a mean plus a combination of independent sources, which have known variances. Conditioning
is one step of the weighted Gram-Schmidt process of Thornton's U-D filter. So no covariance is ever
subtracted from another, a variance cannot turn negative, and singular noise needs no special care. A
coefficient that is known to be zero is left out, and costs nothing.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pfcore.compiler.algebra import OFFSET, Affine
from pfcore.dispatch import Value, apply, dot, is_constant
from pfcore.errors import PfcoreError
from pfcore.math import where

_ROUNDING = 1e-26
"""A variance that conditioning has cut to this share of what it was is rounding error on zero."""

_MOST_TERMS = 30_000
"""More products than this would take over a minute to compile."""

Factor = dict[tuple[int, int], Value]
"""A covariance as L D L', where L has a unit diagonal. The entry (j, j) is D's, and any other is L's."""


class Gaussian(NamedTuple):
    mean: Value
    #: The coefficient of each source.
    loadings: Mapping[Any, Value]


class JointGaussian:
    def __init__(self, means: Mapping[int, Value], factor: Factor, names: Mapping[int, Hashable]) -> None:
        """`names[i]` is the variable that has `means[i]` and the row i of the factor."""
        self._variances: dict[Hashable, Value] = {j: value for (i, j), value in factor.items() if i == j}
        self._variables: dict[Hashable, Gaussian] = {}
        for k, mean in means.items():
            loadings = {j: 1.0 if i == j else value for (i, j), value in factor.items() if i == k}
            self._variables[names[k]] = Gaussian(mean, loadings)
        #: The same variables before any conditioning.
        self._prior, self._terms = dict(self._variables), 0

    def define(self, forms: Mapping[Hashable, Affine], keep: Iterable[Hashable] = ()) -> None:
        """Replace the variables by these forms in them. Those in `keep` stay too."""
        new = {name: self._law(form, self._variables) for name, form in forms.items()}
        self._variables = {name: self._variables[name] for name in keep} | new
        self._prior = dict(self._variables)

    def draw(self, form: Affine, normal: Value) -> Value:
        """A draw of a form, on which all variables are then conditioned."""
        law, variance = self.marginal(form)
        innovation = apply("sqrt", variance) * normal
        self.condition(law, variance, innovation)
        return law.mean + innovation

    def marginal(self, form: Affine) -> tuple[Gaussian, Value]:
        """A form's present law, and its variance."""
        law, prior = self._law(form, self._variables), self._law(form, self._prior)
        variance = self._covariance(law, law)
        if any(law.loadings.get(source) is not value for source, value in prior.loadings.items()):
            variance = where(variance > _ROUNDING * self._covariance(prior, prior), variance, 0.0)
        return law, variance

    def condition(
        self, law: Gaussian, variance: Value, innovation: Value, is_missing: Value = 0.0
    ) -> dict[Hashable, Value]:
        """Learn that a variable lies `innovation` above its mean. Gives the gains that are not zero."""
        is_used = apply("logical_and", variance > 0, apply("logical_not", is_missing))
        if is_constant(is_used, 0):
            return {}
        precision, innovation = where(is_used, 1.0 / variance, 0.0), where(is_missing, 0.0, innovation)
        gains = {}
        for name, (mean, loadings) in self._variables.items():
            if not is_constant(covariance := self._covariance(self._variables[name], law), 0):
                gains[name] = gain = covariance * precision
                rest = {
                    source: loadings.get(source, 0.0) - gain * value for source, value in law.loadings.items()
                }
                self._variables[name] = Gaussian(
                    mean + dot([gain], [innovation]), _without_zeros({**loadings, **rest})
                )
        return gains

    def factorised(self, names: Mapping[int, Hashable]) -> tuple[dict[int, Value], Factor]:
        """The means of these variables, and the factor of their covariance. This uses the object up."""
        self._variables = {k: self._variables[name] for k, name in names.items()}
        means = {k: self._variables[k].mean for k in names}
        factor: dict[tuple[Any, int], Value] = {}
        for j in names:
            law = self._variables.pop(j)
            factor[j, j] = variance = self._covariance(law, law)
            factor |= {(i, j): gain for i, gain in self.condition(law, variance, 0.0).items()}
        return means, _without_zeros(factor)

    def _law(self, form: Affine, variables: Mapping[Hashable, Gaussian]) -> Gaussian:
        """A name that is new stands for a standard normal variate that nothing has used."""
        for name in form.keys() - {OFFSET} - self._variables.keys():
            self._variables[name] = self._prior[name] = Gaussian(0.0, {name: 1.0})
            self._variances[name] = 1.0
        terms = [(value, variables[name]) for name, value in form.items() if name is not OFFSET]
        factors, sources = (
            [value for value, _ in terms],
            [source for _, law in terms for source in law.loadings],
        )
        loadings = {
            s: self._dot(factors, [law.loadings.get(s, 0.0) for _, law in terms])
            for s in dict.fromkeys(sources)
        }
        return Gaussian(
            form.get(OFFSET, 0.0) + dot(factors, [law.mean for _, law in terms]), _without_zeros(loadings)
        )

    def _covariance(self, first: Gaussian, second: Gaussian) -> Value:
        common = [source for source in second.loadings if source in first.loadings]
        weighted = [self._variances[source] * second.loadings[source] for source in common]
        return self._dot([first.loadings[source] for source in common], weighted)

    def _dot(self, left: Sequence[Value], right: Sequence[Value]) -> Value:
        self._terms += sum(not is_constant(value, 0) for value in right)
        if self._terms > _MOST_TERMS:
            raise PfcoreError(
                "marginalise: the Kalman filter of so many coupled components would take over a minute to "
                "compile; name fewer of them"
            )
        return dot(left, right)


def _without_zeros(entries: Mapping[Any, Value]) -> dict:
    return {key: value for key, value in entries.items() if not is_constant(value, 0)}
