"""The extended, unscented and ensemble filters, against Kalman's and against filters written out by hand."""

import numpy as np
import pytest

import pfcore
from pfcore.distributions import Cauchy, Dirac, Normal
from pfcore.models import Benes, Growth, HiddenMarkov, LinearGaussian

A, Q, C = (
    np.array([[0.8, 0.3], [-0.2, 0.7]]),
    np.array([[0.5, 0.2], [0.2, 0.4]]),
    np.array([[1, 0], [0.5, 1]]),
)
MODEL = LinearGaussian(A, Q, C, 0.6)
Y = np.array([[1.5, 0.3], [np.nan, 2.0], [np.nan, np.nan], [-1.5, -2.0], [-1.0, 0.5]])
FUNCTIONALS = ["x[0]", "x[1]**2", "x[0] * x[1]", "x[1] > 0"]


class Simulator(pfcore.ArrayModel):
    """MODEL, of which a filter can see only draws."""

    def initial(self, n, rng):
        return rng.standard_normal((n, 2))

    def transition(self, x, t, rng):
        return x @ A.T + rng.multivariate_normal([0, 0], Q, len(x))

    def log_likelihood(self, x, y, t):
        return np.nansum(-((y - x @ C.T) ** 2) / 1.2 - 0.5 * np.log(1.2 * np.pi), axis=1)

    def observe(self, x, t, rng):
        return rng.normal(x @ C.T, 0.6**0.5)


@pytest.fixture(scope="module")
def exact():
    return pfcore.exact_filter(MODEL, Y, FUNCTIONALS)


@pytest.mark.parametrize("model", [MODEL, Simulator()], ids=["laws", "simulator"])
@pytest.mark.parametrize("algorithm", ["ekf", "ukf"])
def test_on_a_linear_model_they_are_kalmans(algorithm, model, exact):
    runs = pfcore.run_filter(model, Y, 1, 2, functionals=FUNCTIONALS, algorithm=algorithm)
    np.testing.assert_allclose(runs.estimate[1], exact.expectation, rtol=0, atol=1e-9)
    np.testing.assert_allclose(runs.log_likelihood, exact.log_predictive.sum(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("model", [MODEL, Simulator()], ids=["laws", "simulator"])
def test_the_ensemble_converges_at_one_over_n(model, exact):
    def scaled(n):
        runs = pfcore.run_filter(model, Y, n, 120, functionals=FUNCTIONALS, algorithm="enkf")
        return n * ((runs.estimate - exact.expectation) ** 2).mean(["time", "functional"]).values

    small, large = scaled(100), scaled(3200)
    assert abs(small.mean() - large.mean()) < 4 * np.sqrt((small.var() + large.var()) / 120)


@pytest.mark.parametrize("inflation", [1, 1.3])
def test_the_extended_filter_on_the_growth_model(inflation):
    y = pfcore.simulate(Growth(), 12).observation.values[:, 0]
    m, p, means = 0.0, 5.0, []
    for t, value in enumerate(y):
        slope = 0.5 + 25 * (1 - m * m) / (1 + m * m) ** 2
        m, p = m / 2 + 25 * m / (1 + m * m) + 8 * np.cos(1.2 * t), inflation**2 * (slope**2 * p + 10)
        gain = p * m / 10 / (p * m * m / 100 + 1)
        m, p = m + gain * (value - m * m / 20), p * (1 - gain * m / 10)
        means.append(m)
    runs = pfcore.run_filter(Growth(), y, 1, algorithm="ekf", inflation=inflation)
    np.testing.assert_allclose(runs.estimate.squeeze(), means, rtol=1e-9)


def test_the_unscented_filter_has_the_moments_of_a_square():
    class Square(LinearGaussian):
        def observation(self, x, t):
            return Normal(x * x, 1.0)

    m, p = 0.9, 1.81
    variance = 4 * m * m * p + 2 * p * p + 1
    runs = pfcore.run_filter(Square(initial_mean=1), [3.0], 1, algorithm="ukf")
    assert runs.estimate.item() == pytest.approx(m + 2 * m * p / variance * (3 - m * m - p), abs=1e-12)


def test_inflation_makes_the_ensemble_trust_the_observation():
    runs = pfcore.run_filter(LinearGaussian(), [4.0], 20_000, algorithm="enkf", inflation=2)
    assert runs.estimate.item() == pytest.approx(4 * 7.24 / 8.24, abs=0.04)


class Wild(LinearGaussian):
    def transition(self, x, t):
        return Cauchy(x, 1.0)


class Skewed(Simulator):
    def transition(self, x, t, rng):
        return x + rng.gamma(2.0, size=x.shape)


class Counts(LinearGaussian):
    def initial(self):
        return Dirac(50)

    def transition(self, x, t, rng):
        return rng.binomial(x, 0.9)


class Unseen(Simulator):
    observe = None


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HiddenMarkov(), {"algorithm": "ekf"}, "ekf moves the state continuously.*whole numbers"),
        (Counts(), {"algorithm": "enkf"}, "whole numbers"),
        (Wild(), {"algorithm": "ukf"}, "Wild.transition.*no finite mean and variance"),
        (Skewed(), {"algorithm": "ekf"}, r"not normal \(gamma\).*enkf needs only draws"),
        (Unseen(), {"algorithm": "enkf"}, r"def observe\(self, x, t, rng\)"),
        (Growth(), {"algorithm": "ekf", "resampling": "tree"}, "resampling: unknown option"),
        (Growth(), {"algorithm": "ekf", "backend": "compiled"}, "ekf has no compiled form"),
        (Growth(), {"inflation": 1.1}, "inflation: unknown option"),
        (Benes(), {"algorithm": "ekf", "horizon": 1}, "does not apply to Benes, a Diffusion"),
    ],
)
def test_what_they_cannot_follow_is_refused(model, options, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(model, Y if isinstance(model, Simulator) else [0.5, 1.0], 8, **options)
