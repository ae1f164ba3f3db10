from itertools import pairwise

import numpy as np
import pytest
from scipy import signal, special, stats

from pfcore import PfcoreError, exact_filter
from pfcore.compiler.tracing.graph import symbol
from pfcore.distributions import (
    Beta,
    Cauchy,
    Dirac,
    Distribution,
    Gamma,
    Independent,
    Laplace,
    LogNormal,
    Mixture,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)
from pfcore.math import exp, log, sin, sqrt
from pfcore.models import Growth, GrowthLaplace, GrowthUniform, LinearGaussian, StochasticVolatility
from pfcore.reference.grid.kernels import normal_mixture
from pfcore.reference.structure import depends_on, switches

X = symbol("x")


def assert_within_bound(result, expected, limit, *, slack=0.0):
    """The bound holds, and is no larger than `limit`. `slack` is the expected values' own error."""
    error = np.abs(result.expectation.values - np.reshape(expected, result.expectation.shape))
    assert (error <= result.error_bound.values + slack).all(), (error / result.error_bound.values).max()
    assert result.error_bound.max() < limit


def quadrature_filter(y, edges_at, initial, transition, likelihood, order=300):
    """Posterior means and predictive densities, on Gauss-Legendre nodes between the edges given."""
    nodes, weights = special.roots_legendre(order)

    def rule(edges):
        pieces = [(a + (b - a) * (nodes + 1) / 2, (b - a) / 2 * weights) for a, b in pairwise(edges)]
        return np.concatenate(pieces, axis=1)

    x, mass = rule(edges_at(np.nan))
    mass *= initial(x)
    results = []
    for t, value in enumerate(y):
        to, width = rule(edges_at(value))
        mass = (
            mass @ transition(to, x[:, None], t) * width * (1 if np.isnan(value) else likelihood(value, to))
        )
        results.append((mass @ to / mass.sum(), np.log(mass.sum())))
        x, mass = to, mass / mass.sum()
    return np.array(results).T


def test_the_growth_record(growth_record, growth_exact):
    result = exact_filter(Growth(), growth_record)
    assert result.method == "grid"
    assert_within_bound(result, growth_exact["filter_mean"].values, 1e-8, slack=1e-13)
    np.testing.assert_allclose(result.log_predictive, growth_exact["log_predictive"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.asymptotic_variance[:, 0], growth_exact["asymptotic_variance"], 1e-8)
    assert result.log_predictive.sum() == pytest.approx(-635.38920, abs=1e-5)


@pytest.mark.parametrize(
    ("parameters", "scale", "offset"),
    [
        ({}, 1, 0),
        ({"observation_covariance": 1e-10}, 1, 0),
        ({"process_covariance": 3e-3}, 1, 0),
        ({"initial_covariance": 0}, 1, 0),
        ({"transition_matrix": -0.8, "process_covariance": 0}, 1, 0),
        ({"transition_matrix": 1, "initial_mean": 1e6}, 1, 1e6),
        (
            dict.fromkeys(["process_covariance", "observation_covariance", "initial_covariance"], 1e-16),
            1e-8,
            0,
        ),
    ],
    ids=["plain", "precise", "slow", "known start", "no noise", "far from zero", "tiny units"],
)
def test_against_kalman(parameters, scale, offset, gappy):
    model, y = LinearGaussian(**parameters), gappy * scale + offset
    grid = exact_filter(model, y, ["x", f"x > {offset + 0.3 * scale}"], reference="grid")
    exact = exact_filter(model, y)
    mean, sd = exact.expectation[:, 0].values, exact.posterior_sd[:, 0].values
    assert_within_bound(grid.isel(functional=0), mean, 1e-5 * scale)
    assert_within_bound(
        grid.isel(functional=1), stats.norm.sf(offset + 0.3 * scale, mean, sd), 1e-7, slack=1e-9
    )
    np.testing.assert_allclose(grid.log_predictive, exact.log_predictive, rtol=0, atol=1e-8)
    np.testing.assert_allclose(grid.asymptotic_variance[:, 0], exact.asymptotic_variance[:, 0], 1e-6)


@pytest.mark.parametrize("outlier", [12.0, 60.0, 700.0])
def test_an_outlier_draws_on_the_far_tails_of_earlier_filters(outlier):
    y = [0.3, -1.0, outlier, 0.5]
    grid, exact = (exact_filter(LinearGaussian(), y, reference=name) for name in ("grid", "kalman"))
    assert_within_bound(grid, exact.expectation.values, 1e-6)
    np.testing.assert_allclose(grid.log_predictive, exact.log_predictive, 1e-12)


@pytest.mark.parametrize(
    ("model", "noise", "squares"),
    [
        (GrowthLaplace(), stats.laplace(scale=np.sqrt(0.5)), [0]),
        (GrowthUniform(), stats.uniform(-np.sqrt(3), np.sqrt(12)), [-np.sqrt(3), np.sqrt(3)]),
        (GrowthUniform(observation_variance=1e-6 / 3), stats.uniform(-1e-3, 2e-3), [-1e-3, 1e-3]),
        (Growth(observation_variance=1e-6), stats.norm(scale=1e-3), [-1e-2, 1e-2]),
    ],
    ids=["laplace", "uniform", "narrow uniform", "two narrow modes"],
)
def test_growth_with_other_noises(model, noise, squares, growth_record):
    y = np.abs(growth_record[:8])
    y[4] = np.nan

    def edges_at(value):
        roots = np.sqrt(20 * np.fmax(value + np.array(squares), 0))
        return np.unique([-50, -4, 4, 50, *roots, *-roots])

    def transition(to, x, t):
        return np.exp(-((to - x / 2 - 25 * x / (1 + x * x) - 8 * np.cos(1.2 * t)) ** 2) / 20) / np.sqrt(
            20 * np.pi
        )

    initial = stats.norm(scale=np.sqrt(5)).pdf
    mean, log_predictive = quadrature_filter(
        y, edges_at, initial, transition, lambda y, x: noise.pdf(y - x * x / 20)
    )
    result = exact_filter(model, y)
    assert_within_bound(result, mean, 1e-6, slack=1e-10)
    np.testing.assert_allclose(result.log_predictive, log_predictive, rtol=0, atol=1e-9)


def test_stochastic_volatility_through_a_crash(gappy):
    y = np.append(gappy, [0.0, 30.0, 1e-3])
    mean, log_predictive = quadrature_filter(
        y,
        lambda _: [-12, 12],
        stats.norm(-1, 0.25 / np.sqrt(1 - 0.95**2)).pdf,
        lambda to, x, t: stats.norm.pdf(to, -1 + 0.95 * (x + 1), 0.25),
        lambda y, x: stats.norm.pdf(y, scale=np.exp(x / 2)),
    )
    result = exact_filter(StochasticVolatility(), y)
    assert_within_bound(result, mean, 1e-8, slack=1e-10)
    np.testing.assert_allclose(result.log_predictive, log_predictive, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("law", "noise"),
    [
        (lambda x: Uniform(x - 1, x + 1), stats.uniform(-1, 2)),
        (lambda x: Laplace(x, 0.5), stats.laplace(0, 0.5)),
    ],
    ids=["uniform", "laplace"],
)
def test_a_walk_whose_noise_has_a_jump_or_a_kink(law, noise, model_of, gappy):
    y = gappy[:7]
    x, h = np.linspace(-20, 20, 2**17 + 1, retstep=True)
    step = noise.cdf(x + h / 2) - noise.cdf(x - h / 2)
    mass, expected = step, []
    for value in y:
        mass = signal.fftconvolve(mass, step, "same") * (1 if np.isnan(value) else stats.norm.pdf(value - x))
        mass /= mass.sum()
        expected.append((mass @ x, mass @ x**2))
    model = model_of(law(0.0), lambda x, t: law(x), lambda x, t: Normal(x, 1.0))
    assert_within_bound(exact_filter(model, y, ["x", "x**2"]), expected, 2e-3, slack=1e-7)


def test_heavy_tails_follow_a_jump(model_of):
    y = [0.2, 25.0, 24.0, -3.0]
    model = model_of(Normal(0.0, 1.0), lambda x, t: StudentT(1, 0.9 * x), lambda x, t: Normal(x, 1.0))
    mean, _ = quadrature_filter(
        y,
        lambda value: np.nan_to_num(value) + np.array([-12, 12]),
        stats.norm.pdf,
        lambda to, x, t: stats.cauchy.pdf(to - 0.9 * x),
        lambda y, x: stats.norm.pdf(y - x),
    )
    assert_within_bound(exact_filter(model, y), mean, 1e-8, slack=1e-11)


def test_a_positive_state(model_of, gappy):
    """Its logarithm is the linear Gaussian model."""
    model = model_of(
        LogNormal(0.0, 1.0), lambda x, t: LogNormal(0.9 * log(x), 1.0), lambda x, t: Normal(log(x), 1.0)
    )
    expected = exact_filter(LinearGaussian(), gappy[:5]).expectation.values
    assert_within_bound(exact_filter(model, gappy[:5], ["log(x)"]), expected, 1e-7)


def test_static_parameters_with_conjugate_posteriors(model_of):
    counts = np.array([0, 3, np.nan, 1, 7])
    rate = model_of(Gamma(0.5, 2.0), lambda x, t: Dirac(x), lambda x, t: Poisson(x))
    expected = (0.5 + np.nancumsum(counts)) / (0.5 + np.cumsum(counts >= 0))
    assert_within_bound(exact_filter(rate, counts), expected, 1e-5)

    y = np.array([0.31, -0.43, 0.77, 0.1, -0.9])
    centre = model_of(Uniform(-5.0, 5.0), lambda x, t: Dirac(x), lambda x, t: Uniform(x - 1, x + 1))
    assert_within_bound(
        exact_filter(centre, y), (np.maximum.accumulate(y) + np.minimum.accumulate(y)) / 2, 1e-6
    )


def test_a_count_without_an_upper_limit(model_of):
    y = [2.5, np.nan, 60.0, 20.0]
    model = model_of(Poisson(3.0), lambda x, t: Poisson(1 + x / 2), lambda x, t: Normal(x, 1.0))
    x = np.arange(300)
    mass, expected = stats.poisson.pmf(x, 3), []
    for value in y:
        mass = (
            mass
            @ stats.poisson.pmf(x, 1 + x[:, None] / 2)
            * (1 if np.isnan(value) else stats.norm.pdf(value - x))
        )
        mass /= mass.sum()
        expected.append(mass @ x)
    assert_within_bound(exact_filter(model, y), expected, 1e-6)


def test_a_users_own_law_and_a_missing_channel(model_of, gappy):
    class Bell(Distribution):
        centre: float

        def draw(self, noise):
            return self.centre + noise.normal()

        def log_density(self, value):
            return -((value - self.centre) ** 2) / 2 - log(sqrt(2 * np.pi))

    y = np.column_stack([gappy, gappy[::-1]])[:6]
    model = model_of(Bell(0.0), lambda x, t: Bell(0.9 * x), lambda x, t: Independent(Bell(x), Bell(2 * x)))
    expected = exact_filter(LinearGaussian(observation_matrix=[[1], [2]]), y).expectation.values
    result = exact_filter(model, y)
    assert result.method == "grid"
    assert_within_bound(result, expected, 1e-8)


def test_refusals(model_of):
    with pytest.raises(PfcoreError, match="time 2 has probability zero"):
        exact_filter(GrowthUniform(), [3.0, -2.0])
    folded = model_of(Normal(0.0, 1.0), lambda x, t: Normal(sin(x), 1e-5), lambda x, t: Normal(x, 1.0))
    with pytest.raises(PfcoreError, match=r'"grid" cannot represent this filter.*use "particle"'):
        exact_filter(folded, [0.0, 1.0], reference="grid")
    sticky = model_of(
        Normal(0.0, 1.0), lambda x, t: Dirac(x) if x > 5 else Normal(x, 1.0), lambda x, t: Normal(x, 1.0)
    )
    with pytest.raises(PfcoreError, match="its transition law has no spread"):
        exact_filter(sticky, [1.0], reference="grid")
    careless = model_of(Normal(0.0, 1.0), lambda x, t: Normal(x, 1.0), lambda x, t: Normal(0.0, x))
    with pytest.raises(PfcoreError, match="observation at t = 1: Normal's sd is -"):
        exact_filter(careless, [1.0])
    careless = model_of(Normal(0.0, 1.0), lambda x, t: Normal(sqrt(x), 1.0), lambda x, t: Normal(x, 1.0))
    with pytest.raises(PfcoreError, match="transition at t = 0: Normal's mean is NaN"):
        exact_filter(careless, [1.0])


@pytest.mark.parametrize("shape", [0.01, 0.2, 0.7])
def test_a_transition_with_a_pole(shape, model_of):
    y = np.array([0.0, 3, 0, 1])
    model = model_of(Normal(0.0, 1.0), lambda x, t: Gamma(shape, 100.0), lambda x, t: Poisson(x))
    result = exact_filter(model, y, reference="grid")
    assert_within_bound(result, (shape + y) / 1.01, 1e-7)
    error = abs(result.log_predictive.sum() - stats.nbinom.logpmf(y, shape, 1 / 101).sum())
    assert error <= result.log_likelihood_error_bound < 1e-6


def test_a_diffuse_prior(model_of):
    model = model_of(Normal(0.0, 1000.0), lambda x, t: Normal(x, 0.1), lambda x, t: Poisson(exp(x)))
    result = exact_filter(model, [5.0, 7, 4, 6])
    assert result.method == "grid"
    assert result.log_predictive.sum() == pytest.approx(-16.073967, abs=1e-6)
    assert result.expectation[-1] == pytest.approx(1.679020, abs=1e-6)
    assert np.isfinite(result.asymptotic_variance).all()


@pytest.mark.parametrize("parameters", [{"initial_covariance": 1e12}, {"process_covariance": 1e-10}], ids=str)
def test_noise_far_narrower_than_the_filter(parameters, gappy):
    model = LinearGaussian(**parameters)
    grid, exact = (exact_filter(model, gappy[:4], reference=name) for name in ("grid", "kalman"))
    assert_within_bound(grid, exact.expectation.values, 1e-5 * exact.posterior_sd.max())
    np.testing.assert_allclose(grid.log_predictive, exact.log_predictive, rtol=0, atol=1e-8)
    known = np.isfinite(grid.asymptotic_variance.values)
    np.testing.assert_allclose(
        grid.asymptotic_variance.values[known], exact.asymptotic_variance.values[known], 1e-6
    )


def test_a_functional_whose_mean_lies_far_out_in_the_tail():
    result = exact_filter(LinearGaussian(0.0, 100.0), [np.nan], ["exp(x)"], reference="grid")
    assert result.expectation.item() == pytest.approx(np.exp(50), rel=1e-9)


def test_densities_that_the_grid_must_decline(model_of):
    class Unnormalised(Distribution):
        centre: float

        def draw(self, noise):
            return self.centre + noise.normal()

        def log_density(self, value):
            return -((value - self.centre) ** 2) / 2

    class OnlyDrawn(Distribution):
        centre: float

        def draw(self, noise):
            return self.centre + noise.normal()

    for law, cause in ((Unnormalised, "integrates to 2.5066"), (OnlyDrawn, "has no density")):
        model = model_of(Normal(0.0, 1.0), lambda x, t, law=law: law(0.9 * x), lambda x, t: Normal(x, 1.0))
        pooled, exact = exact_filter(model, [1.0, 0.0]), exact_filter(LinearGaussian(), [1.0, 0.0])
        assert pooled.method == "particle"
        assert cause in pooled.method_reason
        assert_within_bound(pooled, exact.expectation.values, 0.01)


def test_the_fast_sum_of_normal_densities():
    rng = np.random.default_rng(0)
    mean, sd, log_masses = 30 * rng.standard_normal(2000), rng.uniform(0.01, 1, 2000), -300 * rng.random(2000)
    to = np.sort(60 * rng.standard_normal(200))
    expected = special.logsumexp(
        log_masses[:, None] + stats.norm.logpdf(to, mean[:, None], sd[:, None]), axis=0
    )
    np.testing.assert_allclose(normal_mixture(log_masses, mean, sd, to), expected, 1e-13)


@pytest.mark.parametrize(
    "law",
    [
        StudentT(3, X),
        Cauchy(X, 1.0),
        Gamma(2.0, X),
        Beta(X, 2.0),
        Mixture([1, 1], [Normal(X, 1.0), Normal(X, 3.0)]),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_guard_against_overflow_is_no_kink(law):
    to = symbol("to")
    assert not depends_on(switches([law.log_density(to)], [to]), [X])
    assert depends_on(switches([law.log_density(to) + Laplace(X, 1.0).log_density(to)], [to]), [X])


def test_a_peak_that_reaches_over_the_end_of_a_far_wider_panel():
    """The functional's jump puts a panel's end inside the peak."""
    model, y = LinearGaussian(1.0, 4e-6, 1.0, 0.0144, 0.0, 2.7e5), [-3.46, -3.82]
    grid, exact = (exact_filter(model, y, ["x", "x > -3.64"], reference=name) for name in ("grid", "kalman"))
    assert_within_bound(grid, exact.expectation.values, 1e-7, slack=1e-12)


def test_a_zero_count_leaves_a_diffuse_prior_with_a_cliff(model_of):
    y = [0.0, np.nan, 7.0]
    mean, log_predictive = quadrature_filter(
        y,
        lambda _: [-8, 6],
        stats.norm(scale=1000).pdf,
        lambda to, x, t: stats.norm.pdf(to, x, 0.1),
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
    )
    model = model_of(Normal(0.0, 1000.0), lambda x, t: Normal(x, 0.1), lambda x, t: Poisson(exp(x)))
    result = exact_filter(model, y, reference="grid")
    assert result.expectation[-1] == pytest.approx(mean[-1], abs=1e-8)
    # The last count rules out all that the fixed nodes leave out.
    assert result.log_predictive.sum() == pytest.approx(log_predictive.sum(), abs=1e-8)
