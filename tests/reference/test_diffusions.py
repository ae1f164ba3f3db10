import math

import numpy as np
import pytest
from scipy import linalg, stats

import pfcore
from pfcore.distributions import Dirac
from pfcore.models import Benes, OrnsteinUhlenbeck


def record(steps, horizon, slope=0.7):
    dt = horizon / steps
    return slope * dt + np.sqrt(dt) * np.random.default_rng(3).standard_normal(steps)


def zakai(drift, sigma, sensor, start, increments, horizon, reports):
    """Zakai's equation by Strang splitting, with the Fokker-Planck equation in Fourier modes.

    Returns E x, E x^2, E tanh x and the log of the mass, at each report.
    """
    x, h = np.linspace(-14, 14, 256, endpoint=False, retstep=True)
    dt, waves = horizon / len(increments), 2 * np.pi * np.fft.fftfreq(len(x), h)
    first, second = (linalg.circulant(np.fft.ifft((1j * waves) ** order).real) for order in (1, 2))
    half_step = linalg.expm((sigma**2 / 2 * second - first * drift(x)) * dt / 2)
    mass, results = np.fft.ifft(start(waves) * np.exp(1j * waves * x[0])).real, []
    for dy in increments:
        gain = 1.0 if np.isnan(dy) else np.exp(sensor(x) * dy - sensor(x) ** 2 * dt / 2)
        mass = half_step @ (gain * (half_step @ mass))
        results.append([*(mass @ f / mass.sum() for f in (x, x * x, np.tanh(x))), np.log(abs(mass.sum()))])
    every = len(increments) // reports
    return np.array(results)[every - 1 :: every]


def assert_solves_zakai(model, drift, start_mean, start_variance, method):
    increments = record(2000, 2.0)
    increments[:50] = increments[900:1100] = increments[-30:] = np.nan
    result = pfcore.exact_filter(model, increments, ["x", "x**2", "tanh(x)"], horizon=2, report_every=0.5)
    expected = zakai(
        drift,
        model.sigma,
        lambda x: model.h1 * x + model.h2,
        lambda waves: np.exp(-1j * waves * start_mean - start_variance * waves**2 / 2),
        increments,
        2.0,
        4,
    )
    assert result.method == method
    np.testing.assert_array_equal(result.time, [0.5, 1, 1.5, 2])
    # The splitting errs by about (h1 sigma dt)^2 a step, times the noise in dy^2 / dt.
    np.testing.assert_allclose(result.expectation, expected[:, :3], rtol=0, atol=2e-5)
    np.testing.assert_allclose(result.log_predictive.cumsum(), expected[:, 3], rtol=0, atol=2e-5)
    np.testing.assert_allclose(
        result.posterior_sd[:, 0] ** 2, expected[:, 1] - expected[:, 0] ** 2, atol=2e-5
    )


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"mu": -0.9, "sigma": 1.3, "h1": -0.6, "h2": 0.8, "x0": 1.1},
        {"mu": 0.8, "h1": 0.0, "h2": 0.5, "x0": -0.4},
    ],
    ids=["paper", "general", "blind"],
)
def test_benes_solves_zakais_equation(parameters):
    model = Benes(**parameters)
    mu, sigma = model.mu, model.sigma
    assert_solves_zakai(model, lambda x: mu * sigma * np.tanh(mu * x / sigma), model.x0, 0.0, "benes")


@pytest.mark.parametrize("rate", [1.5, 0.0, -0.1])
def test_kalman_bucy_solves_zakais_equation(rate):
    model = OrnsteinUhlenbeck(
        rate, mean=0.4, sigma=0.8, h1=1.2, h2=-0.3, initial_mean=1.0, initial_variance=0.5
    )
    assert_solves_zakai(model, lambda x: rate * (0.4 - x), 1.0, 0.5, "kalman")


@pytest.mark.parametrize("rate", [0.7, 5000.0])
def test_one_long_increment_is_conditioned_on_exactly(rate):
    """The stationary state, of variance 1, and its integral over [0, 1] are jointly normal."""
    model = OrnsteinUhlenbeck(rate, sigma=np.sqrt(2 * rate))
    shared = -np.expm1(-rate) / rate
    variance = 1 + 2 * (1 - shared) / rate
    result = pfcore.exact_filter(model, [1.7], horizon=1)
    assert result.expectation.item() == pytest.approx(1.7 * shared / variance, rel=1e-10)
    expected = stats.norm.logpdf(1.7, scale=np.sqrt(variance)) - stats.norm.logpdf(1.7)
    assert result.log_predictive.item() == pytest.approx(expected, rel=1e-8)


def test_benes_at_a_horizon_where_sinh_overflows():
    """Y follows a state moving at speed mu sigma; the filter settles on it with variance sigma / h1."""
    times = (np.arange(200_000) + 0.5) * 0.025
    result = pfcore.exact_filter(Benes(), 0.8 * 0.3 * times * 0.025, horizon=5000)
    assert result.expectation.item() == pytest.approx(0.3 * 5000, abs=1e-3)
    assert result.posterior_sd.item() ** 2 == pytest.approx(1 / 0.8, abs=1e-3)
    assert np.isfinite(result.log_predictive.item())


def test_a_users_benes_model_is_recognised_and_a_near_miss_is_not():
    class Mine(pfcore.Diffusion):
        speed: float = 0.6

        def initial(self):
            return Dirac(0.0)

        def drift(self, x):
            return math.tanh(0.15 * x) * self.speed

        def diffusion(self, x):
            return 2.0

        def sensor(self, x):
            return x * 0.8

    mine, ours = (pfcore.exact_filter(model, record(50, 2), horizon=2) for model in (Mine(), Benes(sigma=2)))
    np.testing.assert_allclose(mine.expectation, ours.expectation, 1e-12)
    with pytest.raises(pfcore.PfcoreError, match="its drift is not mu sigma tanh"):
        pfcore.exact_filter(Mine(0.61), record(50, 2), horizon=2, reference="benes")
