"""The filter that `marginalise` derives, against Kalman's filter, enumeration and the plain filter."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import special, stats

import pfcore
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import load_model
from pfcore.distributions import Dirac, Independent, Laplace, LogNormal, MultivariateNormal, Normal, Poisson
from pfcore.models import Growth, LinearGaussian, StochasticVolatility
from pfcore.models.record import Record

BACKENDS = pytest.mark.parametrize("backend", ["compiled", "numpy"])
SIGMAS = 4.5


def design(model, y, **options):
    record = Record(np.reshape(y, (len(y), -1)))
    return make_algorithm(load_model(model, record), record, None, read_options(options)).design(record)


def assert_unbiased(estimates, exact):
    assert (abs(estimates.mean(axis=0) - exact) <= SIGMAS * stats.sem(estimates) + 1e-12).all()


class Tracked(pfcore.Model):
    """Linear, with singular noise, correlated channels, a covariate and an observation of the last state."""

    state_names = ("p", "v", "bias")
    q: float = 0.5

    def initial(self):
        return Independent(Normal(1, 2), Dirac(0.5), Normal(0, 1e3))

    def transition(self, x, t, u, rng):
        push = rng.normal(u["thrust"], self.q)
        return x[0] + x[1] + push / 2, x[1] + push, x[2]

    def observation(self, x, t):
        return MultivariateNormal([x[0] + x[2], 2 * x[1] - t], [[1e-4, 2e-3], [2e-3, 0.5]])


def kalman(y, thrust, q=0.5):
    """Conditioning all the observations at once on the initial state and the pushes."""
    size = 2 + len(y)
    mean, loadings = np.array([1, 0.5, 0]), np.zeros((3, size))
    loadings[0, 0], loadings[2, 1] = 2, 1e3
    move, push, seen = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]), np.array([0.5, 1, 0]), []
    for t, given in enumerate(thrust):
        mean, loadings = move @ mean + push * given, move @ loadings + np.outer(push * q, np.eye(size)[2 + t])
        seen += [(mean[0] + mean[2], loadings[0] + loadings[2]), (2 * mean[1] - t - 1, 2 * loadings[1])]
    present = ~np.isnan(y.ravel())
    centre, rows = (np.array(each)[present] for each in zip(*seen, strict=True))
    noise = np.kron(np.eye(len(y)), [[1e-4, 2e-3], [2e-3, 0.5]])[np.ix_(present, present)]
    residual = y.ravel()[present] - centre
    precision = np.eye(size) + rows.T @ np.linalg.solve(noise, rows)
    pulled = np.linalg.solve(precision, rows.T @ np.linalg.solve(noise, residual))
    misfit = residual - rows @ pulled
    squares = misfit @ np.linalg.solve(noise, misfit) + pulled @ pulled
    log_determinant = np.linalg.slogdet(2 * np.pi * noise)[1] + np.linalg.slogdet(precision)[1]
    covariance = loadings @ np.linalg.solve(precision, loadings.T)
    return mean + loadings @ pulled, covariance, -(squares + log_determinant) / 2


Y = np.array([[300.0, 1.0], [302.0, np.nan], [np.nan, np.nan], [np.nan, -2.0], [305.0, -3.0]])
THRUST = {"thrust": [0.2, 0.0, -0.5, 0.1, 0.3]}


@BACKENDS
def test_a_wholly_linear_model_gives_kalmans_answer(backend):
    functionals = ["p", "v", "bias", "p * v + bias**2", "v > 1", "v**4"]
    runs = pfcore.run_filter(
        Tracked(), Y, 3, 2, 0, functionals, covariates=THRUST, marginalise="auto", backend=backend
    )
    (p, v, bias), covariance, log_likelihood = kalman(Y, THRUST["thrust"])
    speed = stats.norm(v, math.sqrt(covariance[1, 1]))
    expected = [
        p,
        v,
        bias,
        p * v + covariance[0, 1] + bias**2 + covariance[2, 2],
        speed.sf(1),
        speed.moment(4),
    ]
    assert runs.attrs["marginalised"] == ["p", "v", "bias"]
    np.testing.assert_allclose(runs.estimate[:, -1], [expected] * 2, rtol=1e-7)
    np.testing.assert_allclose(runs.log_likelihood, log_likelihood, rtol=1e-8)


def test_in_a_likelihood_and_a_stepped_filter():
    log_likelihood = pfcore.Likelihood(Tracked(), Y, 1, covariates=THRUST, marginalise="auto")
    for q in 0.0, 2.0:
        assert log_likelihood({"q": q}) == pytest.approx(kalman(Y, THRUST["thrust"], q)[2], rel=1e-8)
    run = pfcore.run_filter(Tracked(), Y, 20, covariates=THRUST, marginalise=["bias", "p"], variance=1)
    f = pfcore.Filter(Tracked(), 20, marginalise=["bias", "p"], variance=1)
    for y, thrust in zip(Y, THRUST["thrust"], strict=True):
        f.step(y, u={"thrust": thrust})
        f = pickle.loads(pickle.dumps(f))
    assert f.log_likelihood == run.log_likelihood.item()
    np.testing.assert_array_equal(f.estimate, run.estimate[0, -1])


def test_a_diffuse_prior_loses_no_digits():
    model, y = LinearGaussian(1, 0, 1, 1e-6, 0, 1e10), [50.002, 49.999, 50.001, 49.998]
    runs = pfcore.run_filter(model, y, 1, functionals=["x", "(x - 50)**2"], marginalise="auto")
    np.testing.assert_allclose(runs.estimate[0, -1], [50, 2.5e-7], rtol=1e-9)


@BACKENDS
def test_the_linear_part_may_drive_the_drawn_one(backend):
    """Position is drawn, and tells about the speed through the transition alone."""
    model = LinearGaussian([[1, 1], [0, 0.9]], [[0.3, 0.2], [0.2, 0.4]], [[1, 0]], 0.5)
    y, functionals = [1.0, 2.5, np.nan, 4.0], ["x[1]", "x[0] * x[1]", "sin(x[0] * x[1])"]
    exact = pfcore.exact_filter(model, y, functionals=functionals)
    options = {"marginalise": [1], "backend": backend, "ess_threshold": 0.5}
    runs = pfcore.run_filter(model, y, 8, 400 if backend == "numpy" else 20_000, 0, functionals, **options)
    ratio = np.exp(runs.log_likelihood.values - exact.log_predictive.sum().item())
    assert_unbiased(ratio, 1)
    assert_unbiased(ratio[:, None] * runs.estimate.values[:, -1], exact.expectation.values[-1])
    assert design(model, y, **options).filter.fields == {"x": 2, "shared_factor": 1}


class Switching(pfcore.Model):
    state_names = ("level", "regime")
    observe_initial = True

    def initial(self, rng):
        return rng.normal(), 0

    def transition(self, x, t, rng):
        level, regime = x
        if rng.random() < 0.3:
            regime = 1 - regime
        return rng.normal([0.9, -0.5][int(regime)] * level, 0.5 + regime), regime

    def observation(self, x, t, x_previous):
        return Normal(x[0] + 2 * x[1] - (0.5 * x_previous[0] if t else 0), 0.4)


def enumerated(y):
    """The log-likelihood, and the last means of the level and the regime."""
    logs, means = [], []
    for later in itertools.product([0, 1], repeat=len(y) - 1):
        regimes, levels = np.array([0, *later]), np.eye(len(y))
        for t in range(1, len(y)):
            levels[t] = [0.9, -0.5][regimes[t]] * levels[t - 1] + (0.5 + regimes[t]) * levels[t]
        seen = levels - 0.5 * np.vstack([np.zeros(len(y)), levels[:-1]])
        covariance, switches = seen @ seen.T + 0.16 * np.eye(len(y)), np.diff(regimes) != 0
        logs.append(
            np.log(np.where(switches, 0.3, 0.7)).sum()
            + stats.multivariate_normal.logpdf(y, 2 * regimes, covariance)
        )
        means.append([levels[-1] @ seen.T @ np.linalg.solve(covariance, y - 2 * regimes), regimes[-1]])
    return special.logsumexp(logs), special.softmax(logs) @ means


@BACKENDS
def test_a_switching_model_agrees_with_enumeration(backend):
    y, count = np.array([0.5, 2.0, 1.0, -0.5, 2.5]), 300 if backend == "numpy" else 20_000
    log_likelihood, means = enumerated(y)
    runs = pfcore.run_filter(Switching(), y, 6, count, marginalise="auto", backend=backend)
    ratio = np.exp(runs.log_likelihood.values - log_likelihood)
    assert runs.attrs["marginalised"] == ["level"]
    assert_unbiased(ratio, 1)
    assert_unbiased(ratio[:, None] * runs.estimate.values[:, -1], means)
    assert (
        ratio.std()
        < 0.5 * np.exp(pfcore.run_filter(Switching(), y, 6, 20_000).log_likelihood - log_likelihood).std()
    )
    assert design(Switching(), y, marginalise="auto").filter.fields == {"x": 2, "factor": 1}


class Mixed(pfcore.Model):
    state_names = ("size", "rate", "gain", "wild", "a", "b")
    max_dt: float = 0.5

    def initial(self):
        return Independent(LogNormal(0, 0.3), *(Normal(0, 0.5) for _ in range(5)))

    def step(self, x, t, dt):
        size, rate, gain, wild, a, b = x
        return Independent(
            LogNormal(0.5 * math.log(size) + rate, 0.5),
            Normal(0.8 * rate, 0.2),
            Normal(math.cos(size) * gain + a * b, dt),
            Laplace(wild, 1),
            Normal(a, 0.1),
            Normal(0.5 * b + a, 0.1),
        )

    def observation(self, x, t):
        return Independent(Poisson(3 * x[0]), Normal(x[0] * x[2], 1))


def test_auto_takes_as_many_as_it_can_and_keeps_the_likelihood():
    y = [[4, 1.0], [np.nan, -1.0], [1, 0.5]]
    runs, plain = (pfcore.run_filter(Mixed(), y, 30, 5000, marginalise=each) for each in ("auto", None))
    assert runs.attrs["marginalised"] == ["rate", "gain", "b"]
    first, second = (np.exp(each.log_likelihood.values) for each in (runs, plain))
    assert abs(first.mean() - second.mean()) < SIGMAS * np.hypot(stats.sem(first), stats.sem(second))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Growth(), {"marginalise": ["x"]}, r"x cannot be .*Growth.transition is not linear in it: x \* x"),
        (
            StochasticVolatility(),
            {"marginalise": "x"},
            r"the variance in .*observation depends on it: exp\(x / 2\)",
        ),
        (
            Mixed(),
            {"marginalise": ["a", "b"]},
            r"a and b cannot be .*Mixed.step is not linear in it: .*a.* \* .*b",
        ),
        (Mixed(), {"marginalise": ["wild"]}, "wild cannot be .*not Gaussian"),
        (Mixed(), {"marginalise": ["rat"]}, 'no component .rat.; did you mean "rate"'),
        (Mixed(), {"marginalise": "auto", "smoother": "path"}, "cannot be combined with smoother"),
        (Mixed(), {"marginalise": "auto", "keep": "trajectory"}, "has no trajectory"),
        (Mixed(), {"marginalise": "auto", "times": [1, 3], "start": 0}, "same number of sub-steps"),
    ],
)
def test_refusals(model, options, message):
    y = np.ones((2, 2 if isinstance(model, Mixed) else 1))
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(model, y, 5, **options)


def test_auto_says_when_it_finds_nothing():
    with pytest.warns(pfcore.PfcoreWarning, match="none is marginalised"):
        runs = pfcore.run_filter(Growth(), [1.0], 5, marginalise="auto")
    assert runs.attrs["marginalised"] == []


@BACKENDS
def test_a_fault_in_the_model_is_still_named(backend):
    with pytest.raises(pfcore.PfcoreError, match=r"Tracked.transition at time 0.*scale is -1"):
        pfcore.run_filter(Tracked(q=-1), Y, 5, covariates=THRUST, marginalise="auto", backend=backend)
