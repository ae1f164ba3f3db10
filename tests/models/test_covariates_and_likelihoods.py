"""Covariates with their own times, vector covariates, `u` in `initial`, and `log_likelihood`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pfcore
from pfcore.backends.loading import load_model
from pfcore.compiler.simd import translation
from pfcore.distributions import Dirac, Normal
from pfcore.errors import PfcoreError
from pfcore.records.settings import RecordSettings
from pfcore.records.source import open_records

TIMES, START = np.array([0.6, 1.5, 2.1]), 0.0
RAIN = pd.Series([1.0, 4.0, -2.0, 0.5, 3.0], [-0.2, 0.3, 0.9, 1.6, 2.1])
FLOWS = pd.DataFrame({"north": [1.0, np.nan, 3.0, 2.0], "south": [0.0, 5.0, 1.0, 1.0]}, [0, 1, 2, 3])
GIVEN = {"times": TIMES, "start": START, "covariates": {"rain": RAIN, "flow": FLOWS}}


class Tanks(pfcore.Model):
    max_dt: float = 0.1

    def initial(self, u):
        return Dirac(u["flow"] + u["rain"])

    def step(self, x, t, dt, u):
        return x + dt * u["rain"] * u["flow"]

    def observation(self, x, t, u):
        return Normal(x + u["flow"], 1)


class ArrayTanks(pfcore.ArrayModel):
    max_dt: float = 0.1
    step = Tanks.step

    def initial(self, n, u):
        return np.tile(u["flow"] + u["rain"], (n, 1))

    def log_likelihood(self, x, y, t, u):
        return stats.norm.logpdf(y, x + u["flow"]).sum(axis=1)


def read(series, time, rule):
    series = series.dropna()
    return np.interp(time, series.index, series) if rule == "linear" else series.asof(round(time, 9))


def tanks_by_hand(rule):
    """The states, and the log-likelihood of observations that are all zero."""

    def flow(time):
        return np.array([read(FLOWS[name].rename(float), time, rule) for name in FLOWS])

    x = flow(0) + read(RAIN, 0, rule)
    path = x + np.cumsum([0.1 * read(RAIN, k / 10, rule) * flow(k / 10) for k in range(21)], axis=0)
    states = path[[5, 14, 20]]
    return states, stats.norm.logpdf(states + list(map(flow, TIMES))).sum()


@pytest.mark.parametrize("rule", ["linear", "previous"])
def test_covariates_are_read_at_each_substep(rule, run_on):
    states, log_likelihood = tanks_by_hand(rule)
    found = run_on(Tanks(), np.zeros((3, 2)), 40, interpolate=rule, **GIVEN)
    np.testing.assert_allclose(found.estimate[0], states, rtol=1e-12)
    assert found.log_likelihood.item() == pytest.approx(log_likelihood, rel=1e-12)


def test_an_array_model_reads_the_same_covariates():
    found = pfcore.run_filter(ArrayTanks(), np.zeros((3, 2)), 4, interpolate="linear", **GIVEN)
    assert found.log_likelihood.item() == pytest.approx(tanks_by_hand("linear")[1], rel=1e-12)


def test_more_substeps_than_a_loop_remembers(monkeypatch):
    class Fine(Tanks):
        def step(self, x, t, time, dt, u):
            return x * np.cos(time) + u["rain"] * u["flow"]

    monkeypatch.setattr(translation, "_MOST_REMEMBERED", 1)
    compiled, plain = (
        pfcore.run_filter(
            Fine(max_dt=0.05), np.zeros((3, 2)), 40, backend=name, interpolate="linear", **GIVEN
        )
        for name in ("compiled", "numpy")
    )
    np.testing.assert_allclose(compiled.estimate, plain.estimate, rtol=1e-12)


def test_simulated_and_stored_records_carry_their_table(tmp_path):
    record = pfcore.simulate(Tanks(), interpolate="previous", **GIVEN)
    states = tanks_by_hand("previous")[0]
    np.testing.assert_allclose(record.state, states, rtol=1e-12)
    np.testing.assert_allclose(pfcore.run_filter(Tanks(), record, 4).estimate[0], states, rtol=1e-12)

    settings = RecordSettings.checked({**GIVEN, "interpolate": "previous", "simulate": 2})
    source = open_records(settings, tmp_path, Tanks(), None)
    simulated = [source.simulate(load_model(Tanks(), source.sample), 0, k) for k in range(2)]
    source.dataset(tuple(map(np.stack, zip(*simulated, strict=True)))).to_zarr(
        tmp_path / "r.zarr", consolidated=False
    )
    assert xr.open_zarr(tmp_path / "r.zarr", consolidated=False).covariate_table.shape == (9, 3)
    again = open_records(RecordSettings.checked({"files": ["r.zarr"]}), tmp_path, Tanks(), None)
    for stored in (source.sample, again.rows.record(1)):
        np.testing.assert_allclose(load_model(Tanks(), stored).simulate(stored, 0)[0], states, rtol=1e-12)


class Gauge(pfcore.Model):
    max_dt: float = 0.5
    observe_initial = True

    def initial(self, u):
        return Dirac(u["rain"])

    def step(self, x, t, u):
        return x + u["rain"]

    def observation(self, x, t):
        return Normal(x, 1)


def test_each_file_keeps_its_own_covariates(tmp_path):
    (tmp_path / "a.csv").write_text("time,y,rain\n0,0,1\n1,0,NA\n2,0,5\n")
    (tmp_path / "b.csv").write_text("time,y,rain\n5,0,2\n6,0,4\n7,0,0\n")
    keys = {"files": ["a.csv", "b.csv"], "covariates": ["rain"], "interpolate": "linear"}
    source = open_records(RecordSettings.checked(keys), tmp_path, Gauge(), 1)
    loaded = load_model(Gauge(), source.sample)
    found = [loaded.simulate(source.rows.record(k), 0)[0].ravel().tolist() for k in range(2)]
    assert found == [[1, 1 + 1 + 2, 4 + 3 + 4], [2, 2 + 2 + 3, 7 + 4 + 2]]


def test_a_file_of_covariates_beside_the_observations_enters_the_identity(tmp_path):
    def contents(last):
        (tmp_path / "u.csv").write_text(
            f"time,rain,flow[0],flow[1]\n0,1,1,2\n1.2,{last},1,2\n1.4,1,1,2\n3,1,1,2\n"
        )
        sources = [
            open_records(RecordSettings.checked(keys | {"covariates": files}), tmp_path, Tanks(), None)
            for files in ("u.csv", {"rain": "u.csv", "flow": "u.csv"})
        ]
        first, second = (b"".join(source.contents()) for source in sources)
        assert first == second
        return first

    (tmp_path / "y.csv").write_text("time,a,b\n1.4,0,0\n3,0,0\n")
    keys = {"files": ["y.csv"], "interpolate": "previous", "start": 0}
    assert contents(1) != contents(2)  # they differ only between the rows


class Level(pfcore.Model):
    """It counts rows, and yet its covariates are read by date."""

    def initial(self, u):
        return Normal(u["rain"], 1)

    def transition(self, x, t, u):
        return Normal(x + u["rain"], 0)

    def observation(self, x, t, u):
        return Normal(x + 10 * u["rain"], 1)


def test_the_exact_filter_reads_dated_covariates():
    rain = pd.Series([0.0, 8.0], pd.to_datetime(["2024-01-01", "2024-01-09"]))
    y = pd.Series([35.0, 60.0], pd.to_datetime(["2024-01-04", "2024-01-06"]))
    exact = pfcore.exact_filter(Level(), y, covariates={"rain": rain}, interpolate="linear")
    law = stats.multivariate_normal([1 + 1 + 30, 1 + 1 + 3 + 50], np.eye(2) + 1)
    assert (exact.method, exact.log_predictive.sum().item()) == ("kalman", pytest.approx(law.logpdf(y)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": -0.1}, r'Tanks.initial.* reads the covariate "flow\[0\]" at -0.1, .* runs from 0 to 3'),
        ({"times": [0.6, 1.5, 2.3]}, r'Tanks.step.* reads the covariate "rain" at 2.2, .* -0.2 to 2.1'),
        ({"interpolate": "cubic"}, "interpolate: unknown value"),
        ({"covariates": None}, "covariates: there are none to interpolate"),
        ({"covariates": {"rain": pd.Series([1, 2], [0.5, 0.5])}}, "the time 0.5 is repeated"),
        ({"covariates": {"rain": RAIN * np.nan}}, "has no value"),
        ({"covariates": {"rain": pd.Series([1], pd.to_datetime(["2024-01-01"]))}}, "are dates.* are numbers"),
    ],
)
@pytest.mark.parametrize("model", [Tanks(), ArrayTanks()])
def test_a_table_that_does_not_serve_is_refused(model, changes, message):
    with pytest.raises(PfcoreError, match=message):
        pfcore.run_filter(model, np.zeros((3, 2)), 4, **GIVEN | {"interpolate": "linear"} | changes)


class Weighed(pfcore.Model):
    def initial(self, u):
        return Dirac(u["gain"])

    def transition(self, x, t):
        return Dirac(x + 1)

    def log_likelihood(self, x, y, t, u, x_previous):
        return Normal(u["gain"] * x + x_previous, t).log_density(y)


class Observable(Weighed):
    def observe(self, x, t, u, rng):
        return rng.poisson(1e6 * u["gain"] * x)


GAINS = np.array([[1.0, 2.0, 3.0], [2.0, 1.0, 0.5], [1.0, 1.0, 1.0]])
STATES = GAINS[0] + np.arange(1, 4)[:, None]


@pytest.mark.parametrize("model", [Weighed(), Observable()])
def test_log_likelihood_leaves_out_the_terms_of_missing_channels(model, run_on):
    y = np.array([[1.0, np.nan, 9.0], [np.nan] * 3, [5.0, 6.0, 7.0]])
    terms = stats.norm.logpdf(y, GAINS * STATES + STATES - 1, np.arange(1, 4)[:, None])
    found = run_on(model, y, covariates={"gain": GAINS})
    assert found.log_likelihood.item() == pytest.approx(np.nansum(terms), rel=1e-12)


def test_observe_simulates_and_is_needed_for_that():
    record = pfcore.simulate(Observable(), covariates={"gain": GAINS})
    assert (abs(record.observation - 1e6 * GAINS * STATES) < 5e3 * np.sqrt(GAINS * STATES)).all()
    with pytest.raises(PfcoreError, match=r"cannot simulate a record; add `def observe\(self, x, t, rng\)`"):
        pfcore.simulate(Weighed(), covariates={"gain": GAINS})


class Direct(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(0.9 * x, 1)

    def log_likelihood(self, x, y, t):
        return -0.5 * (y - x) ** 2 - 0.5 * np.log(2 * np.pi)


def test_a_log_likelihood_has_an_exact_filter():
    y = [1.0, np.nan, -0.5]
    grid, kalman = (pfcore.exact_filter(model, y) for model in (Direct(), pfcore.models.LinearGaussian()))
    assert grid.method == "grid"
    np.testing.assert_allclose(grid.expectation, kalman.expectation, atol=1e-8)
    assert grid.log_predictive.sum().item() == pytest.approx(kalman.log_predictive.sum().item(), abs=1e-8)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda self, x, y, t: np.array([x, x, x]), r"returns shape \(3,\), but y has 2 channels"),
        (lambda self, x, y, t: Normal(x, 1), r"return its .log_density\(y\)"),
        (lambda self, x, y, t: -((y - x) ** 2).sum(), "log_likelihood at time 1.*NaN"),
    ],
)
def test_a_faulty_log_likelihood_is_named(method, message, run_on):
    with pytest.raises(PfcoreError, match=message):
        run_on(type("Faulty", (Direct,), {"log_likelihood": method})(), [[0.0, np.nan]])
