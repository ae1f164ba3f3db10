"""Covariates, uneven times, the previous state and observation, and an observed x_0."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfcore
from pfcore import exact_filter
from pfcore.distributions import Categorical, Dirac, Independent, Normal
from pfcore.errors import ModelError

RECORDS = Path(__file__).parent / "records"
BOTH = pytest.mark.parametrize("reference", ["kalman", "grid"])


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.9 * x, 1.0)


@BOTH
def test_uneven_times_and_a_covariate(reference):
    class Irregular(Walk):
        def transition(self, x, t, dt):
            return Normal(math.exp(-dt / 2) * x, math.sqrt(1 - math.exp(-dt)))

        def observation(self, x, t, u):
            return Normal(x + 0.8 * u["temp"], 0.5)

    table = pd.read_csv(RECORDS / "irregular.csv")
    result = exact_filter(
        Irregular(), table.y, times=table.time, start=0, covariates=table[["temp"]], reference=reference
    )
    assert result.log_predictive.sum() == pytest.approx(-60.041255, abs=1e-6)
    np.testing.assert_array_equal(result.record_time, table.time)


@BOTH
def test_the_previous_observation(reference):
    class Autoregressive(Walk):
        def transition(self, x, t):
            return Normal(0.9 * x, 0.5)

        def observation(self, x, t, y_previous):
            return Normal(x + (0.0 if math.isnan(y_previous) else 0.6 * y_previous), 0.5)

    result = exact_filter(
        Autoregressive(), pd.read_csv(RECORDS / "ar_observation.csv").y, reference=reference
    )
    assert result.log_predictive.sum() == pytest.approx(-45.981696, abs=1e-6)


@BOTH
@pytest.mark.parametrize(("first", "noise"), [(False, 1.0), (True, 1.0), (False, 0.0), (True, 0.0)])
def test_against_the_joint_normal_law(reference, first, noise):
    class Paired(Walk):
        observe_initial = first

        def transition(self, x, t):
            return Normal(0.9 * x + t, noise) if noise else Dirac(0.9 * x + t)

        def observation(self, x, t, x_previous):
            return Normal(x - (0.5 * x_previous if t > 0 else 0.0) + t, 0.7)

    y, t = np.array([1.0, 3.0, 4.0, 9.0]), np.arange(5 - first)
    paths = np.tril(0.9 ** np.subtract.outer(t, t))
    mean, root = paths @ np.maximum(t - 1, 0), paths * np.where(t > 0, noise, 1.0)
    sensor = (np.eye(len(t)) - 0.5 * np.eye(len(t), k=-1))[-4:]
    centre, covariance = sensor @ mean + t[-4:], sensor @ root @ (sensor @ root).T + 0.49 * np.eye(4)
    smoothed = mean + root @ (sensor @ root).T @ np.linalg.solve(covariance, y - centre)

    result = exact_filter(Paired(), y, reference=reference, smoothed=True)
    assert result.log_predictive.sum() == pytest.approx(
        stats.multivariate_normal.logpdf(y, centre, covariance), abs=1e-8
    )
    assert result.expectation[-1] == pytest.approx(smoothed[-1], abs=1e-8)
    assert result.smoothed_sum[-1] == pytest.approx(smoothed[-4:].sum(), abs=1e-8)


@pytest.mark.parametrize("first", [False, True])
def test_a_finite_state_against_every_path(first):
    class Switching(pfcore.Model):
        observe_initial = first

        def initial(self):
            return Categorical([0.3, 0.7])

        def transition(self, x, t, u):
            return Categorical([u["stay"], 1 - u["stay"]] if x == 0 else [0.4, 0.6])

        def observation(self, x, t, x_previous):
            return Normal(x + (2 * x_previous if t > 0 else 0.0), 1.0)

    y, stay = np.array([0.5, 2.0, 1.0]), np.array([0.9, 0.2, 0.5])
    paths = np.array(list(product([0, 1], repeat=4 - first)))
    weights, previous = np.where(paths[:, 0], 0.7, 0.3), np.pad(paths, ((0, 0), (int(first), 0)))[:, :-1]
    for row in range(3):
        x, to_zero = paths[:, row - 3], np.where(previous[:, row], 0.4, stay[row])
        weights *= stats.norm.pdf(y[row] - x - 2 * previous[:, row])
        weights *= np.where(x, 1 - to_zero, to_zero) if row or not first else 1.0
    sums, share = paths[:, -3:].sum(axis=1), weights / weights.sum()

    result = exact_filter(Switching(), y, covariates={"stay": stay}, smoothed=True)
    assert result.method == "hmm"
    assert result.log_predictive.sum() == pytest.approx(np.log(weights.sum()), abs=1e-12)
    assert result.smoothed_sum[-1] == pytest.approx(share @ sums, abs=1e-12)
    assert result.smoothed_sum_sd[-1] ** 2 == pytest.approx(share @ sums**2 - (share @ sums) ** 2, abs=1e-12)


@BOTH
def test_a_value_that_is_not_used_may_be_missing(reference):
    c = np.array([1.0, np.nan, -1.0, 0.5])

    class Offset(Walk):
        def observation(self, x, t):
            return Normal(x + c[t - 1], 1.0)

    class TwoChannels(Walk):
        def observation(self, x, t):
            return Independent(Normal(x + c[t - 1], abs(c[t - 1])), Normal(0.0, 1.0))

    y = np.array([1.0, np.nan, 2.0, -1.0])
    result = exact_filter(Offset(), y, reference=reference)
    assert result.log_predictive.sum() == pytest.approx(-7.933757, abs=1e-6)
    both = exact_filter(TwoChannels(), np.column_stack([y, np.zeros(4)]), reference=reference)
    np.testing.assert_allclose(both.expectation[:3], result.expectation[:3], rtol=0, atol=1e-9)
    with pytest.raises(ModelError, match="at t = 2: Normal's mean is NaN"):
        exact_filter(Offset(), np.ones(4), reference=reference)
