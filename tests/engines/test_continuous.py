"""The generalised particle filter, against Gaussian algebra and quadrature."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import pfcore
from pfcore.distributions import Dirac
from pfcore.models import Benes, OrnsteinUhlenbeck

MODEL = OrnsteinUhlenbeck(
    rate=0.7, mean=0.4, sigma=0.9, h1=1.3, h2=-0.2, initial_mean=1.0, initial_variance=0.5
)
HORIZON, STEPS = 2.0, 20


@pytest.fixture(scope="module")
def increments():
    return pfcore.simulate(MODEL, 10 * STEPS, seed=1, horizon=HORIZON).observation.values.ravel()


def limit(increments, alpha, beta, between):
    """The last two moments and the log mass for n without bound, when the means follow a Kalman filter."""
    m, dt = MODEL, HORIZON / STEPS
    mean, variance, omega, log_mass = m.initial_mean, m.initial_variance, alpha * beta, 0.0
    for step, dy in enumerate(increments.reshape(STEPS, -1).sum(axis=1)):
        if step and step % between == 0:
            variance, omega = variance + omega, alpha * beta
        predicted, spread = (m.h1 * mean + m.h2) * dt, (m.h1 * dt) ** 2 * variance + dt
        log_mass += stats.norm.logpdf(dy, predicted, spread**0.5) - stats.norm.logpdf(dy, 0, dt**0.5)
        gain = variance * m.h1 * dt / spread
        mean, variance = mean + gain * (dy - predicted), variance * (1 - gain * m.h1 * dt)
        mean += m.rate * (m.mean - mean) * dt
        variance = (1 - m.rate * dt) ** 2 * variance + (1 - alpha) * m.sigma**2 * dt
        omega += alpha * m.sigma**2 * dt
    return mean, mean**2 + variance + omega, log_mass


@pytest.mark.parametrize("scheme", ["tree", "multinomial"])
@pytest.mark.parametrize(("alpha", "beta"), [(0, 1), (0.3, 0.5), (1, 0.1), ("1/sqrt(n)", 2)])
def test_unnormalised_moments_are_unbiased(scheme, alpha, beta, increments):
    options = {"alpha": alpha, "beta": beta, "steps": STEPS, "correction_interval": 0.4, "resampling": scheme}
    runs = pfcore.run_filter(
        MODEL, increments, 25, 20_000, functionals=["1", "x", "x**2"], horizon=HORIZON, **options
    )

    def distances(between):
        *moments, log_mass = limit(increments, 0.2 if isinstance(alpha, str) else alpha, beta, between)
        sample = (np.exp(runs.log_likelihood - log_mass) * runs.estimate[:, -1]).values
        return abs(sample.mean(axis=0) - [1, *moments]) / sample.std(axis=0) * np.sqrt(len(sample))

    assert distances(between=4).max() < 4
    assert alpha == 0 or distances(between=10).max() > 4


class Still(pfcore.Diffusion):
    def initial(self):
        return Dirac(0.3)

    def drift(self, x):
        return 0.0

    def diffusion(self, x):
        return 1.0

    def sensor(self, x):
        return 2.0


@pytest.mark.parametrize(
    ("text", "function", "tolerance"),
    [
        ("x**3 - 2*x", lambda x: x**3 - 2 * x, 1e-9),
        ("(x - 1)**8 / 4", lambda x: (x - 1) ** 8 / 4, 1e-9),
        ("x > 1", lambda x: x > 1, 1e-9),
        ("0 < x**2 - 1 <= 3", lambda x: 0 < x**2 - 1 <= 3, 1e-9),
        ("x * abs(x - 1)", lambda x: x * abs(x - 1), 1e-9),
        ("min(max(x, -1), 2)**2", lambda x: min(max(x, -1), 2) ** 2, 1e-9),
        ("exp(x) * cos(x)", lambda x: np.exp(x) * np.cos(x), 1e-9),
        ("tanh(x)", np.tanh, 1e-3),
    ],
)
def test_a_functional_is_integrated_against_the_gaussian(text, function, tolerance):
    """With alpha = 1 the one particle is Normal(0.3, beta + t)."""
    runs = pfcore.run_filter(Still(), [0.1], 1, functionals=[text], horizon=1, alpha=1, beta=0.5)
    density = stats.norm(0.3, np.sqrt(1.5)).pdf
    exact, _ = integrate.quad(
        lambda x: function(x) * density(x), -20, 20, points=[-2, -1, 1, 2], epsabs=1e-12
    )
    assert runs.estimate.item() == pytest.approx(exact, rel=tolerance)


def test_a_missing_increment_adds_no_information():
    runs = pfcore.run_filter(Still(), [0.1, np.nan, 0.4, 0.2], 5, horizon=1, steps=2)
    assert runs.log_likelihood.item() == pytest.approx(2 * 0.7 - 2 * 0.75)


def test_fewer_steps_sum_the_same_path(increments):
    settings = {"n_particles": 50, "horizon": HORIZON, "report_every": 0.5}
    coarse = pfcore.run_filter(MODEL, increments.reshape(STEPS, -1).sum(axis=1), **settings)
    xr.testing.assert_allclose(pfcore.run_filter(MODEL, increments, steps=STEPS, **settings), coarse)
    assert coarse.time.values.tolist() == [0.5, 1, 1.5, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 30}, "steps: 30 must divide the record's 200 steps"),
        ({"steps": 400}, "steps: 400 must divide"),
        ({"steps": 10, "report_every": 0.5}, "report_every"),
        (
            {"steps": 20, "correction_interval": 0.25},
            "correction_interval: 0.25 is no multiple of the step, 0.1",
        ),
        ({"alpha": 1.5}, r"alpha: must lie in \[0, 1\]"),
        ({"alpha": "n / 2"}, "alpha: .* is 5 at n = 10"),
        ({"alpha": "1/sqrt(N)"}, "alpha: .*unknown name N"),
        ({"beta": -1}, "beta"),
        ({"threshold": 1e-4}, "threshold: applies in discrete time only"),
        ({"proposal": "guided"}, "proposal: applies in discrete time only"),
        ({"resampling": "systematic"}, "resampling: .*tree"),
        ({"horizon": None}, "horizon"),
    ],
)
def test_refusals(options, words, increments):
    with pytest.raises(pfcore.PfcoreError, match=words):
        pfcore.run_filter(Benes(), increments, 10, **{"horizon": HORIZON} | options)
