"""Huge counts, parameters that overflow, and singular covariances."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from compiled import compile_function
from scipy import stats

import pfcore
from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.models.traced import symbols
from pfcore.distributions import (
    Beta,
    BetaBinomial,
    Binomial,
    Cauchy,
    Exponential,
    Gamma,
    Laplace,
    LogNormal,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
    TruncatedNormal,
)
from pfcore.models import LinearGaussian


def log_gamma(x):
    """To 1e-20, for x above 1e6."""
    return (x - Decimal("0.5")) * x.ln() - x + Decimal(2 * math.pi).ln() / 2 + 1 / (12 * x)


def log_beta(a, b):
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def log_ways(n, k):
    return log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)


HUGE = [
    (Poisson, (1e13, 1e13), lambda y, m: y * m.ln() - m - log_gamma(y + 1)),
    (Poisson, (1e15 + 1e8, 1e15), lambda y, m: y * m.ln() - m - log_gamma(y + 1)),
    (Binomial, (3e13 + 1e7, 1e14, 0.3), lambda y, n, p: log_ways(n, y) + y * p.ln() + (n - y) * (1 - p).ln()),
    (
        NegativeBinomial,
        (1e13 + 1e7, 1e13, 2e13),
        lambda y, m, k: log_ways(y + k - 1, y) + k * (k / (k + m)).ln() + y * (m / (k + m)).ln(),
    ),
    (Gamma, (3e13 + 1e7, 1e13, 3), lambda y, k, s: (k - 1) * (y / s).ln() - y / s - log_gamma(k) - s.ln()),
    (
        Beta,
        (0.25 + 1e-7, 1e13, 3e13),
        lambda y, a, b: (a - 1) * y.ln() + (b - 1) * (1 - y).ln() - log_beta(a, b),
    ),
    (
        BetaBinomial,
        (1e13 + 1e7, 4e13, 1e12, 3e12),
        lambda y, n, a, b: log_ways(n, y) + log_beta(a + y, b + n - y) - log_beta(a, b),
    ),
]


def log_densities(law, value, *parameters):
    """Compiled, on arrays and on floats."""
    y, *rest = arguments = symbols("p", 1 + len(parameters))
    (compiled,) = compile_function([law(*rest).log_density(y)], arguments)([value], *parameters)
    plain = law(*map(float, parameters))
    with np.errstate(all="ignore"):
        return [compiled[0], plain.log_density(np.array([value]))[0], plain.log_density(float(value))]


@pytest.mark.parametrize(("law", "numbers", "formula"), HUGE)
def test_huge_counts_against_fifty_digits(law, numbers, formula):
    with localcontext(prec=50):
        expected = float(formula(*map(Decimal, numbers)))
    np.testing.assert_allclose(log_densities(law, *numbers), expected, rtol=0, atol=1e-7)


def test_limits_of_a_family():
    for dispersion in (1e15, 1e30, math.inf):
        np.testing.assert_allclose(
            log_densities(NegativeBinomial, 7, 3, dispersion), stats.poisson(3).logpmf(7)
        )
    np.testing.assert_allclose(log_densities(TruncatedNormal, 1, 0, 1e20, 0, 4), -math.log(4))
    np.testing.assert_allclose(log_densities(Cauchy, 1e200, 0, 1), -math.log(math.pi) - 400 * math.log(10))


INF = math.inf
OVERFLOWED = [(Poisson, INF), (NegativeBinomial, INF, 2), (Exponential, INF), (Exponential, 0)]
OVERFLOWED += [(Gamma, 0.5, INF), (Gamma, INF, 1), (StudentT, 3, 0, INF)]
OVERFLOWED += [(law, *pair) for law in (Normal, Laplace, LogNormal) for pair in [(-INF, 1), (INF, INF)]]


@pytest.mark.parametrize("case", OVERFLOWED)
def test_an_overflowed_parameter_weighs_nothing_but_cannot_be_drawn_from(case):
    law, *parameters = case
    assert log_densities(law, 2, *parameters) == [-INF] * 3
    assert first_problem(list(law(*parameters).density_requirements()), {}) is None
    assert first_problem(list(law(*parameters).requirements()), {})


@pytest.mark.parametrize("law", [Poisson(-INF), Poisson(math.nan), Normal(math.nan, 1), Normal(0, -INF)])
def test_other_faults_stay_faults(law):
    assert first_problem(list(law.density_requirements()), {})


@pytest.mark.parametrize("proposal", ["guided", "auxiliary"])
@pytest.mark.parametrize(("start", "noise"), [(5e6, 1.0), (5e9, 1.0), (0.0, 1e-7)])
def test_guided_filters_on_a_singular_covariance(proposal, start, noise):
    model = LinearGaussian(
        transition_matrix=[[1, 1], [0, 1]],
        process_covariance=[[0.25, 0.5], [0.5, 1]],
        observation_matrix=[[1, 0]],
        observation_covariance=noise,
        initial_mean=[start, 0],
    )
    y = start + np.array([1, 0, 2, -1.0] if noise == 1 else [1.0])
    exact = pfcore.exact_filter(model, y).log_predictive.values.sum()
    found = pfcore.run_filter(model, y, 2000, replications=20, proposal=proposal).log_likelihood.values
    assert abs(found.mean() - exact) < 5 * stats.sem(found) < 0.2


@pytest.mark.parametrize("columns", [[[0.005, 0.1, 1]], [[0.3, 0.7, 1.1, -2], [1, 0, 0.2, 0.4]]])
def test_float32_rounding_of_a_singular_covariance_is_accepted(columns):
    root = np.transpose(columns)
    covariance, size = (0.13 * root @ root.T).astype(np.float32), len(root)
    law = MultivariateNormal(np.zeros(size), covariance)
    assert first_problem(list(law.requirements()), {}) is None
    assert np.isfinite(law.log_density(root[:, 0].tolist()))
    assert law.log_density([1.0] * size) == -INF
    model, y = LinearGaussian(process_covariance=covariance), np.ones((3, size))
    exact = pfcore.exact_filter(model, y).log_predictive.values.sum()
    found = pfcore.run_filter(model, y, 2000, replications=20, proposal="guided").log_likelihood.values
    assert abs(found.mean() - exact) < 5 * stats.sem(found) < 0.3


def test_an_indefinite_matrix_is_no_rounding():
    matrix = [[1, 1.001], [1.001, 1]]
    assert "semidefinite" in first_problem(list(MultivariateNormal([0, 0], matrix).requirements()), {})
    with pytest.raises(pfcore.PfcoreError, match="semidefinite"):
        LinearGaussian(process_covariance=matrix)
