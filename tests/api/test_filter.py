"""A filter that is stepped gives the numbers of a whole run, and survives copies, pickles and bad input."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import pfcore
from pfcore.distributions import Independent, Normal, Uniform
from pfcore.engines.compiled import memory
from pfcore.models import Benes, Growth, LinearGaussian

BACKENDS = pytest.mark.parametrize("backend", ["compiled", "numpy"])
MODEL = LinearGaussian([[0.8, 0.3], [-0.2, 0.7]], [[0.5, 0.4], [0.4, 0.4]], [[1, 0], [0.5, 1]], 0.6)
Y = np.array([[1.5, 0.3], [np.nan, 2.0], [np.nan, np.nan], [-1.5, -2.0], [-1.0, 0.5], [0.2, 0.1]])
AUXILIARY = {"proposal": "auxiliary", "ess_threshold": 0.7}


def assert_steps_repeat_the_run(model, y, n=21, times=None, covariates=None, **options):
    """The filter is replaced by a copy or a pickle of itself on the way."""
    described = {"times": times, "covariates": covariates} if times is not None or covariates else {}
    run = pfcore.run_filter(model, y, n, [3], seed=5, record=2, keep="particles", **described, **options)
    run = run.isel(replication=0)
    table = {"covariates": covariates} if "interpolate" in options else {}
    f = pfcore.Filter(model, n, seed=5, replication=3, record=2, **table, **options)
    for t, row in enumerate(y):
        u = None if table else {name: values[t] for name, values in (covariates or {}).items()}
        f.step(row, None if times is None else times[t], u)
        f = pickle.loads(pickle.dumps(f)) if t == 1 else f.copy() if t == 2 else f
        now = run.isel(time=t)
        assert (f.t, f.ess) == (t + 1, now.ess)
        np.testing.assert_array_equal(f.estimate, now.estimate)
        np.testing.assert_array_equal(f.particles, now.particles[: len(f.weights)])
        np.testing.assert_array_equal(f.weights, now.weights[: len(f.weights)])
        if "variance" in options:
            np.testing.assert_array_equal(f.estimate_variance, now.estimate_variance)
    assert f.log_likelihood == run.log_likelihood > -math.inf
    plain = pfcore.run_filter(model, y, n, [1, 3], seed=5, record=2, **described, **options)
    assert plain.sel(replication=3).identical(
        run[list(plain.data_vars)].drop_vars("component", errors="ignore")
    )


@BACKENDS
@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "resampling": "branching",
            "mixing": 0.5,
            "move": 2,
            "threshold": 0.02,
            "max_redraws": 3,
            **AUXILIARY,
        },
        {"proposal": "guided", "threshold": [0.5] * 6, "threshold_on": "sum", "max_redraws": 2},
        {"jitter": 2.0, "estimate": "resampled", **AUXILIARY},
        {"variance": "adaptive"},
        {"variance": 1, "move": 1},
        {"smoother": {"lag": 2}, "mixing": 0.5, "move": 1},
        {"smoother": {"lag": 7}},
        {"smoother": "paris", "resampling": "branching"},
        {"algorithm": "sqmc", "proposal": "guided"},
    ],
    ids=str,
)
def test_every_option(options, backend):
    assert_steps_repeat_the_run(MODEL, Y, backend=backend, **options)


def test_in_pieces_on_threads(monkeypatch):
    monkeypatch.setattr(memory, "LARGEST_IN_ONE_PIECE", 0)
    monkeypatch.setattr(memory, "SMALLEST_PIECE", 16)
    assert_steps_repeat_the_run(MODEL, Y, 100, threads=2, smoother="paris")


class Heated(pfcore.Model):
    max_dt: float = 0.5

    def initial(self, u):
        return Normal(u["temp"], 1)

    def step(self, x, t, time, dt, u, rng):
        return x + dt * (u["temp"] + math.sin(time) - x) + rng.normal(0, math.sqrt(dt))

    def observation(self, x, t, time, u, y_previous):
        return Normal(x + 0.1 * u["temp"] + (0 if math.isnan(y_previous) else 0.2 * y_previous), 1 + time % 1)


class HeatedArrays(pfcore.ArrayModel):
    observe_initial = True

    def initial(self, n, rng):
        return rng.integers(5, size=(n, 2))

    def transition(self, x, t, dt, u, rng):
        assert x.dtype.kind == "i"
        return x + rng.poisson(dt * abs(u["temp"]), x.shape)

    def log_likelihood(self, x, y, t):
        return -0.1 * (x.sum(axis=1) - y - t) ** 2


TIMES, TEMP, HEAT = [0.5, 1.25, 3.0, 3.1, 4.0], [1.0, 2.0, -1.0, 0.5, 1.5], [1.0, np.nan, 0.3, 2.0, 1.0]


@pytest.mark.parametrize(
    "options", [{"move": 1}, {"backend": "numpy", "move": 1}, {"algorithm": "sqmc"}], ids=str
)
def test_times_and_covariates(options):
    assert_steps_repeat_the_run(Heated(), HEAT, times=TIMES, covariates={"temp": TEMP}, start=0, **options)


def test_dates_and_an_interpolated_table():
    dates = pd.Timestamp("2024-02-27") + pd.to_timedelta(TIMES, "D")
    table = {"temp": pd.Series([1.0, 3.0, 0.0], pd.to_datetime(["2024-02-20", "2024-02-29", "2024-03-09"]))}
    assert_steps_repeat_the_run(Heated(), HEAT, 21, dates, table, start="2024-02-27", interpolate="linear")


def test_an_array_model():
    assert_steps_repeat_the_run(HeatedArrays(), HEAT, times=TIMES, covariates={"temp": TEMP}, move=1)


class Untraceable(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(float(np.format_float_positional(x, 3)) + t, 1)

    def log_likelihood(self, x, y, t):
        return -((y - x) ** 2)


@pytest.mark.filterwarnings("ignore::pfcore.PfcoreWarning")
def test_a_model_in_plain_python():
    assert_steps_repeat_the_run(Untraceable(), Y, 5, smoother="paris")


def test_parameters_that_change_the_sub_steps():
    given = {"times": [2, 4, 6], "covariates": {"temp": TEMP[:3]}, "start": 0, "parameters": {"max_dt": 1}}
    assert_steps_repeat_the_run(Heated(), HEAT[:3], marginalise="auto", **given)


@BACKENDS
def test_a_diffusion(backend):
    y = pfcore.simulate(Benes(), steps=24, horizon=1).observation.values[:, 0]
    options = {
        "horizon": 1,
        "report_every": 0.25,
        "steps": 12,
        "correction_interval": 0.5,
        "backend": backend,
    }
    options |= {"alpha": "1/sqrt(n)", "beta": 0.1}
    run, f = pfcore.run_filter(Benes(), y, 30, **options), pfcore.Filter(Benes(), 30, **options)
    for k, increments in enumerate(y.reshape(12, 2), 1):
        f.step(increments)
        f = pickle.loads(pickle.dumps(f)) if k == 4 else f
        if k % 3 == 0:
            assert f.estimate == run.estimate.sel(time=f.t).item()
    assert f.log_likelihood == run.log_likelihood.item()


@BACKENDS
def test_a_copy_with_a_seed_has_its_own_future(backend):
    f = pfcore.Filter(Growth(), 50, backend=backend)
    f.step(1.0)
    filters = [f.copy(), copy.deepcopy(f), f.copy(seed=0), f.copy(seed=0), f.copy(seed=1), f]
    assert all(np.array_equal(each.particles, f.particles) for each in filters)
    for each in filters:
        each.step(2.0)
    same, deep, zero, zero_again, one, own = (each.estimate[0] for each in filters)
    assert same == deep == own and zero == zero_again and len({own, zero, one}) == 3


class Fragile(pfcore.Model):
    def initial(self):
        return Independent(Normal(0, 1), Normal(0, 1))

    def transition(self, x, t, dt):
        return Independent(Normal(x[0], 1), Normal(x[1], dt))

    def observation(self, x, t, u):
        return Independent(Normal(x[0], u["sd"]), Uniform(x[1] - 9, x[1] + 9))


@BACKENDS
def test_a_step_that_raises_leaves_the_filter_as_it_was(backend):
    f, twin = (pfcore.Filter(Fragile(), 40, start=0, backend=backend, move=1) for _ in range(2))
    with pytest.raises(pfcore.PfcoreError, match='no covariate "sd"'):
        f.step([0, 0], 1, {"sigma": 1})
    for t in range(1, 36):
        for y, time, u, message in [
            ([0, 0], t, {"sd": -1}, f"Fragile.observation at time {t}.*sd is -1"),
            ([0, 0], t, {"sd": math.nan}, f'"sd", which is missing at step {t}'),
            ([0, math.inf], t, {"sd": 1}, "y: a value is infinite"),
            (["a", 1], t, {"sd": 1}, "y: "),
            ([0, 0], t, [1], "u: must map names to values"),
            ([0, 0], math.nan, {"sd": 1}, "time: "),
            ([0, 0, 0], t, {"sd": 1}, "3"),
            ([0, 0], t - 1.5, {"sd": 1}, "must be later|is after the first row"),
        ] * (t in (1, 2, 34)):
            with pytest.raises(pfcore.PfcoreError, match=message):
                f.step(y, time, u)
        for each in f, twin:
            each.step([0.1 * t, 0], t, {"sd": 1})
    assert (f.t, f.log_likelihood) == (35, twin.log_likelihood)
    np.testing.assert_array_equal(f.particles, twin.particles)


@BACKENDS
def test_a_collapse_is_reported_as_in_a_run(backend):
    f = pfcore.Filter(Fragile(), 40, backend=backend)
    for y in [0, 0], [0, 1e3], math.nan:
        f.step(y, u={"sd": 1})
    assert (f.t, f.ess, f.log_likelihood) == (3, 0, -math.inf)
    assert np.isnan(f.estimate).all() and not f.weights.any()


@BACKENDS
def test_the_initial_law_and_a_forecast(backend):
    f = pfcore.Filter(LinearGaussian(0.5, 1.0, 1.0, 1.0, 4.0), 20_000, backend=backend)
    assert (f.t, f.log_likelihood, f.particles.shape) == (0, 0, (20_000,))
    assert f.estimate[0] == pytest.approx(4, abs=0.05)
    f.step(math.nan)
    assert f.estimate[0] == pytest.approx(2, abs=0.05) and f.log_likelihood == pytest.approx(0, abs=1e-12)


@BACKENDS
def test_memory_is_constant(backend):
    f, sizes = pfcore.Filter(Growth(), 20, backend=backend, variance=3), []
    for t in range(400):
        f.step(1.0)
        sizes += [len(pickle.dumps(f))] * (t in (299, 399))
    assert sizes[1] <= sizes[0] + 16


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pfcore.Filter(Growth(), 10, algorithm="ekf"), "only a particle filter can be stepped"),
        (lambda: pfcore.Filter(Growth(), 10, resampling="sistematic"), "systematic"),
        (lambda: pfcore.Filter(Benes(), 10, horizon=1), "steps: is required"),
        (lambda: pfcore.Filter(Heated(), 10).step(1, 0.5, {"temp": 1}), "start: is required"),
        (lambda: pfcore.Filter(Growth(), 2**27, smoother={"lag": 10**4}), "memory"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        make()


def test_a_gap_in_the_times_is_not_taken_for_one_step():
    f = pfcore.Filter(Growth(), 10)
    for date in "2024-01-31", "2024-02-29", "2024-03-31":
        f.step(1.0, date)
    with pytest.raises(pfcore.PfcoreError, match="step through a gap with NaN"):
        f.step(1.0, "2024-05-31")
