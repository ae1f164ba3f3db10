"""Densities and draws of every law, compiled, against SciPy."""

import math

import numpy as np
import pytest
from compiled import compile_function
from scipy import stats

from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.models.traced import symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import (
    Bernoulli,
    Beta,
    BetaBinomial,
    Binomial,
    Categorical,
    Cauchy,
    Dirac,
    Distribution,
    Exponential,
    Gamma,
    Independent,
    Laplace,
    LogNormal,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
    TruncatedNormal,
    Uniform,
    VonMises,
)

DRAWS = 100_000


class OwnExponential(Distribution):
    """A user's own law, with a branch and the standard library's functions."""

    rate: float

    def draw(self, noise):
        return -math.log(noise.uniform()) / self.rate

    def log_density(self, value):
        if value < 0:
            return -math.inf
        return math.log(self.rate) - self.rate * value


CASES = {
    Normal: (stats.norm, [(0, 1), (-3, 1e-8), (1e6, 1e100)]),
    Uniform: (lambda a, b: stats.uniform(a, b - a), [(0, 1), (-1e100, 1e100), (1, 1 + 1e-8)]),
    Laplace: (stats.laplace, [(0, 1), (2, 1e-8), (-1, 1e50)]),
    StudentT: (stats.t, [(0.3, 0, 1), (1, 2, 3), (4, -1, 1e-6), (9999, 0, 1), (1e12, 0, 1)]),
    LogNormal: (lambda m, s: stats.lognorm(s, scale=math.exp(m)), [(0, 1), (-20, 1e-3), (3, 30)]),
    Gamma: (lambda k, s: stats.gamma(k, scale=s), [(0.02, 1), (0.99, 2), (1, 1), (2.5, 1e-6), (1e6, 3)]),
    Poisson: (stats.poisson, [(0,), (1e-3,), (3,), (9.99,), (10,), (23.99,), (24,), (250,), (1e7,)]),
    Binomial: (
        lambda n, p: stats.binom(int(n), p),
        [
            (0, 0.5),
            (1, 0.3),
            (7, 0),
            (7, 1),
            (19, 0.5),
            (20, 0.5),
            (47, 0.5),
            (48, 0.5),
            (100, 0.97),
            (300, 0.8),
            (1e7, 1e-7),
            (1e7, 0.4),
        ],
    ),
    Dirac: (lambda value: stats.randint(value, value + 1), [(0,), (-4,)]),
    OwnExponential: (lambda rate: stats.expon(scale=1 / rate), [(2,)]),
    Exponential: (lambda rate: stats.expon(scale=1 / rate), [(2,), (1e-100,), (1e100,)]),
    Cauchy: (stats.cauchy, [(0, 1), (3, 1e-8), (-1, 1e50)]),
    Bernoulli: (stats.bernoulli, [(0,), (1e-3,), (0.6,), (1,)]),
    Beta: (stats.beta, [(1, 1), (0.02, 3), (0.5, 0.5), (1, 4), (2.5, 1), (40, 31), (1e6, 3e6)]),
    NegativeBinomial: (
        lambda mean, k: stats.nbinom(k, k / (k + mean)),
        [(0, 3), (1e-3, 1), (5, 0.01), (3, 10), (24, 30.5), (500, 2), (1e6, 1e5)],
    ),
    BetaBinomial: (
        lambda n, a, b: stats.betabinom(int(n), a, b),
        [(0, 1, 1), (1, 2, 3), (9, 1e-3, 1e-3), (40, 0.5, 4), (300, 35, 60), (20, 1e4, 2e4)],
    ),
    VonMises: (
        lambda mean, k: stats.vonmises(k, mean) if k else stats.uniform(-math.pi, 2 * math.pi),
        [(0, 1e-9), (0, 0.7), (0, 19.9), (0, 20.1), (1, 400), (-2, 1e9)],
    ),
    TruncatedNormal: (
        lambda mean, sd, low, high: stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd),
        [
            (0, 1, -math.inf, math.inf),
            (1, 2, 0, math.inf),
            (0, 1, -1, 0.5),
            (0, 1, 6, 7),
            (0, 1, -math.inf, -30),
            (-50, 1, 0, math.inf),
            (0, 1, 0.3, 0.301),
        ],
    ),
}
LAWS = [
    pytest.param(law, peer(*values), values, id=f"{law.__name__}{values}")
    for law, (peer, cases) in CASES.items()
    for values in cases
]


def draws(law, parameters=(), values=(0.0,)):
    """One compiled function serves a law's every case: its parameters vary by particle."""
    function = compile_function(law.draw_components(SymbolicNoise()), parameters or symbols("p", 1))
    return np.array(function(*(np.full(DRAWS, value) for value in values), seed=1))


def fits(sample, peer):
    edges = np.unique(peer.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    expected = np.diff(np.r_[0, peer.cdf(edges), 1]) * len(sample)
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    possible = expected > 1e-6
    distance = ((counts - expected)[possible] ** 2 / np.maximum(expected[possible], 5)).sum()
    return not counts[~possible].any() and stats.chi2.sf(distance, max(1, possible.sum() - 1)) > 1e-5


@pytest.mark.parametrize(("law", "peer", "values"), LAWS)
def test_draws(law, peer, values):
    parameters = symbols("p", len(values))
    (sample,) = draws(law(*parameters), parameters, values)
    assert np.isfinite(sample).all()
    assert fits(sample, peer)


@pytest.mark.parametrize(("law", "peer", "values"), [case for case in LAWS if case.values[0] is not VonMises])
def test_moments(law, peer, values):
    if law is OwnExponential or values == (3, 30):
        assert law(*values).tail_index() in (None, math.inf)
        return
    (mean,), ((variance,),) = (law := law(*map(float, values))).moments()
    assert (np.isfinite(mean), np.isfinite(variance)) == (law.tail_index() > 1, law.tail_index() > 2)
    if np.isfinite(variance):
        with np.errstate(all="ignore"):
            expected = peer.stats()
        # SciPy's own variance cancels on a narrow truncation.
        np.testing.assert_allclose([mean, variance], expected, rtol=1e-4)


def test_the_fit_can_fail():
    assert not fits(draws(Poisson(250.5))[0], stats.poisson(250))
    assert not fits(draws(StudentT(4.0))[0], stats.t(5))


@pytest.mark.parametrize(("law", "peer", "values"), LAWS)
def test_density(law, peer, values):
    points = np.r_[peer.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6]), -7.5, -1, 0.5, 2, 40]
    if law is Laplace:  # SciPy takes the log of its density, which underflows far out.
        points = points[peer.pdf(points) > 0]
    expected = peer.logpmf(points) if law.discrete else peer.logpdf(points)
    y, *parameters = arguments = symbols("p", 1 + len(values))
    (compiled,) = compile_function([law(*parameters).log_density(y)], arguments)(points, *values)
    with np.errstate(all="ignore"):
        in_numpy = law(*map(float, values)).log_density(points)
    # Terms of size 1e8 cancel at the largest counts, in SciPy too.
    tolerance = 1e-6 if any(1e4 <= value < math.inf for value in values) else 1e-10
    np.testing.assert_allclose([compiled, in_numpy], [expected, expected], rtol=1e-9, atol=tolerance)


@pytest.mark.parametrize(
    "law",
    [
        Normal(2.0, 0.0),
        Laplace(2.0, 0.0),
        StudentT(3.0, 2.0, 0.0),
        Uniform(2.0, 2.0),
        Cauchy(2.0, 0.0),
        TruncatedNormal(1.0, 0.0, 2.0, 3.0),
    ],
)
def test_a_scale_of_zero_is_a_point_mass(law):
    assert (draws(law) == 2).all()
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(law.log_density(np.array([2.0, 2.1])), [0, -np.inf])


def test_categorical():
    law = Categorical([0, 2, 0, 5, 1, 0])
    peer = stats.rv_discrete(values=([1, 3, 4], [2 / 8, 5 / 8, 1 / 8]))
    (sample,) = draws(law)
    assert set(sample) == {1, 3, 4}
    assert fits(sample, peer)
    points = np.array([-1, 0, 1, 1.5, 3, 4, 5, 6])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(law.log_density(points), peer.logpmf(points))


MEAN, COVARIANCE = np.array([1.0, -2, 0.5]), np.array([[2, 1.2, -0.3], [1.2, 1, 0], [-0.3, 0, 4]])


@pytest.mark.parametrize("missing", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 0, 1)])
def test_multivariate_normal_density_of_the_channels_present(missing):
    present, y = ~np.array(missing, bool), symbols("y", 3)
    points = np.where(present, np.random.default_rng(0).normal(size=(20, 3)) * 3, np.nan)
    density = MultivariateNormal(MEAN, COVARIANCE).marginal_log_density(y, [np.isnan(item) for item in y])
    peer = stats.multivariate_normal(MEAN[present], COVARIANCE[np.ix_(present, present)])
    np.testing.assert_allclose(compile_function([density], y)(*points.T)[0], peer.logpdf(points[:, present]))


@pytest.mark.parametrize("covariance", [COVARIANCE, np.outer(MEAN, MEAN), np.diag([1.0, 0, 2])])
def test_multivariate_normal_draws(covariance):
    sample = draws(MultivariateNormal(MEAN, covariance))
    for direction in [*np.eye(3), np.array([1, -1.2, 0.1]), np.array([2.0, 1, 0])]:
        if (sd := math.sqrt(direction @ covariance @ direction)) > 0:
            assert fits(direction @ sample, stats.norm(direction @ MEAN, sd))
        else:
            np.testing.assert_allclose(direction @ sample, direction @ MEAN, atol=1e-12)


def test_independent_parts():
    law = Independent(Normal(1.0, 2.0), Poisson(30.0), Poisson(30.0))
    sample = draws(law)
    assert fits(sample[0], stats.norm(1, 2))
    assert fits(sample[1] + sample[2], stats.poisson(60))
    assert law.log_density([0.0, 28.0, 3.0]) == pytest.approx(
        stats.norm(1, 2).logpdf(0) + stats.poisson(30).logpmf([28, 3]).sum()
    )


@pytest.mark.parametrize(
    ("law", "problem"),
    [
        (Normal(0.0, -1.0), "sd is -1"),
        (Normal(math.nan, 1.0), "mean is NaN"),
        (Uniform(1.0, 0.0), "high - low is -1"),
        (StudentT(0.0), "df is 0"),
        (Gamma(-1.0), "shape is -1"),
        (Poisson(-2.0), "rate is -2"),
        (Binomial(2.5, 0.5), "trials is 2.5"),
        (Binomial(2.0, 1.5), "probability is 1.5"),
        (NegativeBinomial(1.0, 0.0), "dispersion is 0"),
        (Bernoulli(-0.1), "probability is -0.1"),
        (Beta(1.0, 0.0), "b is 0"),
        (BetaBinomial(-1.0, 1.0, 1.0), "trials is -1"),
        (Exponential(0.0), "rate is 0"),
        (Cauchy(0.0, -1.0), "scale is -1"),
        (VonMises(0.0, -1.0), "concentration is -1"),
        (TruncatedNormal(0.0, 1.0, 2.0, 1.0), "high - low is -1"),
        (Categorical([0.0, 0.0]), "sum of probabilities is 0"),
        (MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "not positive semidefinite"),
        (MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "not symmetric"),
    ],
)
def test_impossible_parameters_are_named(law, problem):
    assert problem in first_problem(list(law.requirements()), {})
