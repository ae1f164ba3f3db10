"""Multinomial laws and mixtures: draws, densities and missing channels."""

import math

import numpy as np
import pytest
from compiled import compile_function
from scipy import special, stats

from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.models.traced import symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import (
    Dirac,
    EulerMultinomial,
    Gamma,
    Independent,
    Mixture,
    Multinomial,
    Normal,
    Poisson,
)

DRAWS = 50_000
LEAVING = -math.expm1(-1.5)
SHARED_OUT = [
    (Multinomial(6, [2, 0, 5, 1]), [2 / 8, 0, 5 / 8, 1 / 8]),
    (Multinomial(6, [1, 3, 0, 0]), [1 / 4, 3 / 4, 0, 0]),
    (EulerMultinomial(6, [1, 0, 2], 0.5), [LEAVING / 3, 0, 2 * LEAVING / 3, 1 - LEAVING]),
    (EulerMultinomial(6, [0, 0, 0], 0.5), [0, 0, 0, 1]),
    (EulerMultinomial(6, [1e9, 0, 1e9], 1), [0.5, 0, 0.5, 0]),
]
OUTCOMES = np.array([counts for counts in np.ndindex(7, 7, 7, 7) if sum(counts) == 6], float)


def draws(law):
    function = compile_function(law.draw_components(SymbolicNoise()), symbols("p", 1))
    return np.array(function(np.zeros(DRAWS), seed=1)).T


def log_density(law, points):
    """Compiled, having checked that arrays and floats give the same."""
    y = symbols("y", law.size)
    density = law.marginal_log_density(y, [np.isnan(item) for item in y])
    (compiled,) = compile_function([density], y)(*points.T)
    with np.errstate(all="ignore"):
        on_arrays = law.marginal_log_density(list(points.T), list(np.isnan(points.T)))
    on_floats = [law.marginal_log_density(row, [math.isnan(item) for item in row]) for row in points.tolist()]
    np.testing.assert_allclose([on_arrays, on_floats], [compiled, compiled], atol=1e-12)
    return compiled


@pytest.mark.parametrize(("law", "chances"), SHARED_OUT)
def test_shared_out_draws(law, chances):
    expected, sample = DRAWS * stats.multinomial(6, chances).pmf(OUTCOMES), draws(law)
    counts = np.array([(sample == outcome[: law.size]).all(axis=1).sum() for outcome in OUTCOMES])
    assert counts[expected > 0].sum() == DRAWS
    distance = ((counts - expected) ** 2 / np.maximum(expected, 5)).sum()
    assert stats.chi2.sf(distance, (expected > 0).sum()) > 1e-5


@pytest.mark.parametrize(("law", "chances"), SHARED_OUT)
def test_shared_out_density_sums_over_the_missing_channels(law, chances):
    joint, patterns = stats.multinomial(6, chances).pmf(OUTCOMES), [(), (0,), (1, 2), range(law.size)]
    outcomes = OUTCOMES[:, : law.size]
    points = np.concatenate([np.where(np.isin(range(law.size), gone), np.nan, outcomes) for gone in patterns])
    points = np.r_[points, [[value] * law.size for value in (-1, 0.5, 7)]]
    expected = [joint[((outcomes == point) | np.isnan(point)).all(axis=1)].sum() for point in points]
    np.testing.assert_allclose(np.exp(log_density(law, points)), expected, rtol=1e-12, atol=1e-300)


def test_a_mixture_of_normals():
    law = Mixture([9, 0, 1], [Normal(0, 1), Normal(50, 1), Normal(2, 5)])
    first, last = stats.norm(0, 1), stats.norm(2, 5)
    assert stats.kstest(draws(law)[:, 0], lambda x: 0.9 * first.cdf(x) + 0.1 * last.cdf(x)).pvalue > 1e-5
    points = np.array([-1e4, 0, 3, 50, 1e3])
    expected = np.logaddexp(math.log(0.9) + first.logpdf(points), math.log(0.1) + last.logpdf(points))
    np.testing.assert_allclose(log_density(law, np.r_[points, np.nan][:, None]), [*expected, 0])


def test_zero_inflated_laws():
    points = np.array([[-1], [0], [2.0]])
    counts, amounts = (Mixture([0.3, 0.7], [Dirac(0), law]) for law in (Poisson(2), Gamma(0.5)))
    poisson, gamma = 0.7 * stats.poisson(2).pmf([0, 2]), 0.7 * stats.gamma(0.5).pdf(2)
    np.testing.assert_allclose(np.exp(log_density(counts, points)), [0, 0.3 + poisson[0], poisson[1]])
    for law in (amounts, Mixture([1, 1], [amounts, amounts])):
        np.testing.assert_allclose(np.exp(log_density(law, points)), [0, 0.3, gamma])


def test_a_mixture_of_vectors_keeps_its_components_together():
    law = Mixture([1, 3], [Independent(Normal(mean, 1), Normal(mean, 1)) for mean in (-20, 20)])
    sample = draws(law)
    assert (sample.prod(axis=1) > 0).all()
    assert stats.binomtest((sample[:, 0] > 0).sum(), DRAWS, 0.75).pvalue > 1e-5
    expected = special.logsumexp(stats.norm([-20, 20]).logpdf(1.0), b=[0.25, 0.75])
    np.testing.assert_allclose(log_density(law, np.array([[np.nan, 1.0]])), [expected])


@pytest.mark.parametrize(
    ("law", "problem"),
    [
        (Multinomial(2.5, [1, 1]), "trials is 2.5"),
        (Multinomial(2, [1, -1]), "probabilities[1] is -1"),
        (EulerMultinomial(2, [-1], 1), "rates[0] is -1"),
        (EulerMultinomial(2, [1], -1), "dt is -1"),
        (Mixture([0, 0], [Dirac(0), Dirac(1)]), "sum of weights is 0"),
        (Mixture([1, 1], [Dirac(0), Normal(0, -1)]), "Normal's sd is -1"),
    ],
)
def test_impossible_parameters_are_named(law, problem):
    assert problem in first_problem(list(law.requirements()), {})


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda: Mixture([1, 1], [Dirac(0)]), "2 distributions, one for each weight"),
        (lambda: Mixture([1, 1], [Dirac(0), Dirac([0, 1])]), "all scalar, or all vectors"),
        (lambda: Multinomial(3, 0.5), "one list of numbers"),
        (lambda: EulerMultinomial([3, 4], [1], 1), "trials must be one number"),
    ],
)
def test_wrong_shapes_are_named(make, problem):
    with pytest.raises(TypeError, match=problem):
        make()
