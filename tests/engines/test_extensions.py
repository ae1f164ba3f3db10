"""Jitter, error bars, smoothers and two more schemes, against their definitions in NumPy and each other."""

import warnings

import numpy as np
import pytest

import pfcore
from pfcore.distributions import Dirac, Independent, Normal
from pfcore.engines.compiled import engine, memory
from pfcore.models import LinearGaussian

SIGMAS = 4.5
MODEL = LinearGaussian([[0.8, 0.3], [-0.2, 0.7]], [[0.5, 0.4], [0.4, 0.4]], [[1, 0], [0.5, 1]], 0.6)
Y = [[1.5, 0.3], [np.nan, 2.0], [np.nan, np.nan], [-1.5, -2.0], [-1.0, 0.5]]
AUXILIARY = {"proposal": "auxiliary", "ess_threshold": 0.7}


class Leveraged(pfcore.Model):
    observe_initial = True

    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(0.5 * x + 0.1 * t, 1)

    def observation(self, x, t, x_previous):
        return Normal(x if t == 0 else x - 2 * x_previous, 0.7)


def run(n=21, count=3, model=MODEL, y=Y, **options):
    return pfcore.run_filter(model, y, n, count, **{"backend": "compiled", **options})


def distance(options, other=None, count=250, **problem):
    """The largest difference between the backends, in standard errors."""

    def statistics(runs):
        values = [np.nan_to_num(runs.estimate.values[:, 2:]), np.exp(runs.log_likelihood.values / 2)]
        values += [values[0] ** 2, runs.get("estimate_variance", runs.ess).values[:, 2:]]
        return np.column_stack([item.reshape(len(item), -1) for item in values])

    a = statistics(run(8, count, backend="numpy", **options, **problem))
    b = statistics(run(8, 20 * count, **(other or options), **problem))
    error = np.sqrt(np.vstack([a, b]).var(axis=0) * (1 / len(a) + 1 / len(b)))
    return (abs(a.mean(axis=0) - b.mean(axis=0)) / (error + 1e-12)).max()


@pytest.mark.parametrize(
    "options",
    [
        {"resampling": "ssp"},
        {"resampling": "killing"},
        {"jitter": 2.0},
        {"jitter": 2.0, "smoother": "path", **AUXILIARY},
        {"estimate": "resampled"},
        {"estimate": "resampled", **AUXILIARY},
        {"variance": "chan_lai", **AUXILIARY},
        {"variance": 1, "move": 1},
        {"variance": "adaptive"},
        {"smoother": {"lag": 2}, "mixing": 0.5, "move": 1},
        {"smoother": "paris", "resampling": "branching"},
    ],
    ids=str,
)
def test_the_backends_agree(options):
    assert distance(options) < SIGMAS


def test_paris_weighs_by_an_observation_that_sees_the_previous_state():
    assert distance({"smoother": "paris"}, model=Leveraged(), y=[1.0, -2, 3, np.nan, -2]) < SIGMAS


@pytest.mark.parametrize(
    ("options", "other"),
    [({"jitter": 2.0}, {"jitter": 1.0}), ({"variance": 1}, {"variance": 0})],
    ids=str,
)
def test_a_neighbouring_option_is_told_apart(options, other):
    assert distance(options, other) > SIGMAS


@pytest.mark.parametrize("more", [{}, {"move": 1, **AUXILIARY}], ids=str)
def test_the_ends_of_the_lags(more):
    def variance(lag):
        return run(variance=lag, **more).estimate_variance.values

    plain, path = run(**more), run(smoother="path", **more)
    np.testing.assert_allclose(run(smoother={"lag": 0}, **more).estimate, plain.estimate.cumsum("time"))
    np.testing.assert_allclose(run(smoother={"lag": 99}, **more).estimate, path.estimate)
    np.testing.assert_allclose(variance(99), variance("chan_lai"), atol=1e-15)

    # The adaptive lag, replayed on the fixed ones.
    by_lag, found = np.array([variance(lag) for lag in range(len(Y) + 1)]), variance("adaptive")
    for replication, k in np.ndindex(3, 2):
        lag = 0
        for t in range(len(Y)):
            candidates = by_lag[: lag + 2, replication, t, k]
            assert found[replication, t, k] == pytest.approx(candidates.max())
            lag = np.flatnonzero(candidates == candidates.max())[-1]


@pytest.mark.parametrize(
    "options", [{"smoother": "paris"}, {"variance": "adaptive"}, {"estimate": "resampled"}]
)
def test_an_estimator_leaves_the_particles_as_they_are(options):
    np.testing.assert_allclose(run(**options).log_likelihood, run().log_likelihood, rtol=1e-13)


class Remembering(pfcore.Model):
    """The state holds its last three values."""

    def initial(self):
        return Independent(Dirac(0), Dirac(0), Dirac(0))

    def transition(self, x, t):
        return Independent(Normal(0.9 * x[0], 1), Dirac(x[0]), Dirac(x[1]))

    def observation(self, x, t):
        return Normal(x[0], 1)


def test_a_fixed_lag_sums_the_smoothed_means_of_a_state_that_remembers():
    problem = {"model": Remembering(), "y": [1.0, -2, 0, 3, 1, 2], "resampling": "branching", "mixing": 0.3}
    now, last, older = np.moveaxis(run(**problem).estimate.values, -1, 0)
    found = run(smoother={"lag": 2}, **problem).estimate[..., 0]
    np.testing.assert_allclose(found, now + last + older.cumsum(axis=1))


def test_paris_says_when_it_can_only_follow_the_path():
    problem = {"model": Remembering(), "y": [1.0, -2, 0]}
    with pytest.warns(pfcore.PfcoreWarning, match="paris gains nothing over path"):
        found = run(smoother="paris", **problem)
    np.testing.assert_allclose(found.estimate[..., 0], run(smoother="path", **problem).estimate[..., 0])
    with warnings.catch_warnings(action="error"):
        run(smoother="paris", backend="numpy")


class WithConstants(pfcore.Model):
    def initial(self):
        return Independent(Dirac(0.1), Normal(0, 1), Dirac(1e9 / 3))

    def transition(self, x, t):
        return Independent(Dirac(x[0]), Normal(x[1], 1), Dirac(x[2]))

    def observation(self, x, t):
        return Normal(x[1], 1)


def test_jitter_leaves_a_constant_component_exactly():
    functionals = ["abs(x[0] - 0.1)", "abs(x[2] - 1e9 / 3)"]
    runs = run(model=WithConstants(), y=[1.0, 0, 2], jitter=5, functionals=functionals)
    assert not runs.estimate.any()


@pytest.mark.parametrize(
    "options", [{"smoother": "paris"}, {"variance": 2}, {"jitter": 1, "smoother": {"lag": 2}}], ids=str
)
def test_in_blocks_on_threads(options, monkeypatch):
    monkeypatch.setattr(engine, "available_cores", lambda: 3)
    monkeypatch.setattr(memory, "LARGEST_IN_ONE_PIECE", 0)
    monkeypatch.setattr(memory, "SMALLEST_PIECE", 16)
    assert run(100, threads=3, **options).identical(run(100, **options))
