"""Every option gives the same law of results in NumPy and compiled, at an N so small that each one shows."""

import numpy as np
import pytest

import pfcore
from pfcore.models import Benes, GrowthUniform, LinearGaussian

SIGMAS = 4.5
"""About 500 comparisons at this many standard errors give a false alarm once in 300 suites."""

MODEL = LinearGaussian([[0.8, 0.3], [-0.2, 0.7]], [[0.5, 0.2], [0.2, 0.4]], [[1, 0], [0.5, 1]], 0.6)
Y = [[1.5, 0.3], [np.nan, 2.0], [np.nan, np.nan], [-1.5, -2.0], [-1.0, 0.5]]


def statistics(runs):
    """By replication: the last estimates and their squares, and what else a run stores."""
    last = np.nan_to_num(runs.estimate.values[:, -1])
    others = [runs.ess.mean("time"), runs.redraws.sum("time"), runs.exhausted, runs.status]
    others += [np.exp(runs.log_likelihood / 2)]
    if "estimate_variance" in runs:
        others += [runs.estimate_variance[:, -1, 0]]
    return np.column_stack([last, last**2, *others])


def distance(model, y, n, options, other=None, count=250, **record):
    plain = pfcore.run_filter(model, y, n, count, backend="numpy", **options, **record)
    fast = pfcore.run_filter(
        model, y, n, 8 * count, seed=1, **(options if other is None else other), **record
    )
    assert plain.backend == "numpy"
    a, b = statistics(plain), statistics(fast)
    error = np.sqrt(np.vstack([a, b]).var(axis=0) * (1 / len(a) + 1 / len(b)))
    return (abs(a.mean(axis=0) - b.mean(axis=0)) / (error + 1e-12)).max()


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"resampling": name} for name in ("stratified", "systematic", "residual", "tree", "deterministic")),
        {"resampling": "branching", "ess_threshold": 0.8},
        {"threshold": 0.02, "max_redraws": 3},
        {"threshold": 0.2, "threshold_on": "sum", "max_redraws": 5, "mixing": 0.5},
        {"threshold": [0.1, 0, 1, 0.02, 0], "max_redraws": 4},
        {"ess_threshold": 0.4},
        {"ess_threshold": 0},
        {"proposal": "guided"},
        {"proposal": "auxiliary"},
        {"proposal": "auxiliary", "ess_threshold": 0.6, "move": 1, "mixing": 0.3},
        {"mixing": 1},
        {"move": 2},
        {"parameters": {"observation_covariance": 2.0}},
    ],
    ids=str,
)
def test_in_discrete_time(options):
    assert distance(MODEL, Y, 8, options) < SIGMAS


def test_collapses():
    y = pfcore.simulate(GrowthUniform(), 4).observation
    assert (pfcore.run_filter(GrowthUniform(), y, 4, 50, backend="numpy").status == 2).any()
    assert distance(GrowthUniform(), y, 4, {"ess_threshold": 0.5}) < SIGMAS


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.6, "beta": 0.5, "resampling": "tree", "steps": 4, "correction_interval": 1},
        {"alpha": "1/sqrt(n)", "steps": 8},
    ],
    ids=str,
)
def test_in_continuous_time(options):
    y = pfcore.simulate(Benes(), 16, horizon=4).observation
    record = {"horizon": 4, "report_every": 2, "functionals": ["x", "abs(x)"]}
    assert distance(Benes(), y, 6, options, **record) < SIGMAS


@pytest.mark.parametrize(
    "other", [{"proposal": "guided"}, {"ess_threshold": 0}, {"threshold": 0.02}], ids=str
)
def test_another_filter_is_told_apart(other):
    assert distance(MODEL, Y, 8, {}, other) > SIGMAS


def test_a_replication_does_not_depend_on_the_others():
    all_five = pfcore.run_filter(MODEL, Y, 16, 5, backend="numpy")
    alone = pfcore.run_filter(MODEL, Y, 16, [3], backend="numpy")
    np.testing.assert_array_equal(all_five.estimate[3], alone.estimate[0])
    assert len(np.unique(all_five.log_likelihood)) == 5
