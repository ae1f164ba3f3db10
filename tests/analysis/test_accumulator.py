"""Summaries from blocks that were reduced apart, stored and merged."""

import io

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from pfcore.analysis import error_moments, summarise
from pfcore.analysis.moments import truth_of
from pfcore.analysis.statistics.accumulator import accumulate, from_arrays, merge, to_arrays
from pfcore.analysis.summary import join_records, summarise_record
from pfcore.variables import Status

pytestmark = pytest.mark.filterwarnings("error")


def through_a_file(accumulator):
    file = io.BytesIO()
    np.savez(file, **to_arrays(accumulator))
    file.seek(0)
    return from_arrays(np.load(file))


def in_blocks(runs, reference, n_particles, blocks):
    cell = runs.sel(record=0, filter="plain", n_particles=n_particles)
    truth = truth_of(runs, reference, 0, "plain")
    parts = [accumulate({name: cell[name].values[rows] for name in cell}, rows, truth) for rows in blocks]
    return merge(map(through_a_file, parts))


@pytest.mark.parametrize("method", ["kalman", "none"])
def test_any_blocks_give_the_summary_of_the_whole(synthetic, method):
    runs, reference = synthetic(
        ladder=[4, 16, 64], replications=1100, steps=5, functionals=["x[0]", "x[1]"], exceedances=[0.3]
    )
    reference.attrs["method"] = method
    random = np.random.default_rng(0)
    runs["log_likelihood"][:] = random.gumbel(-1e4, 1, runs["status"].shape)
    runs["redraws"][:] = random.poisson(0.2, runs["redraws"].shape)
    runs["estimate_variance"] = xr.ones_like(runs["estimate"]) / runs["n_particles"]
    runs["status"][0, 0, 0, :3] = Status.COLLAPSED
    blocks = np.split(np.arange(1100), [2, 7, 8, 1050])
    cells = {("plain", n): in_blocks(runs, reference, n, blocks) for n in (4, 16, 64)}
    merged = join_records([summarise_record(runs.drop_vars(list(runs)), reference, 0, cells)])
    xr.testing.assert_allclose(merged, summarise(runs, reference), rtol=1e-8)


def test_an_accumulator_stops_growing(synthetic):
    sizes = []
    for count in (4400, 8000):
        runs, reference = synthetic(ladder=[4], replications=count, steps=100)
        merged = in_blocks(runs, reference, 4, np.split(np.arange(count), 4))
        sizes.append(sum(array.nbytes for array in to_arrays(merged).values()))
    assert sizes[0] == sizes[1]


def test_without_a_reference_the_error_is_the_spread_and_no_bias_is_claimed(synthetic):
    runs, reference = synthetic(lambda noise, n: 7 + noise, ladder=[4], replications=3000, steps=100)
    blind = (reference * np.nan).assign_attrs(method="none")
    few = runs.isel(replication=slice(10))
    variance = few["estimate"].var("replication", ddof=1).mean()
    assert error_moments(few, blind)["rms_error"].item() ** 2 == pytest.approx(variance.item())
    found = error_moments(runs, blind, orders=[2, 4]).squeeze()
    assert (abs(found["error_moment"] - [1, 3]) < 4 * found["error_moment_se"]).all()
    assert found["squared_bias"].isnull()
    assert found["log_likelihood_bias"].isnull()


def test_the_likelihood_statistics_follow_their_definitions(synthetic):
    runs, reference = synthetic(ladder=[4, 16], replications=5000, steps=40)
    logs = np.random.default_rng(1).normal(-2000, 0.5, 5000)
    runs["log_likelihood"][:] = logs
    runs["status"][0, 0, 0, :1000], runs["log_likelihood"][0, 0, 0, :1000] = Status.COLLAPSED, -np.inf
    collapsing, sound = (error_moments(runs, reference).squeeze().isel(n_particles=k) for k in (0, 1))
    assert sound["log_likelihood_variance"] == pytest.approx(logs.var(ddof=1))
    assert sound["log_likelihood_variance_se"] == pytest.approx(
        stats.sem((logs - logs.mean()) ** 2), rel=1e-3
    )
    assert sound["log_likelihood_bias"] == pytest.approx(logs.mean() + 40)
    assert sound["log_likelihood_bias_se"] == pytest.approx(stats.sem(logs))
    scaled = np.exp(logs + 2000)
    assert sound["log_mean_likelihood_se"] == pytest.approx(stats.sem(scaled) / scaled.mean())
    assert collapsing["log_mean_likelihood"] == pytest.approx(special.logsumexp(logs[1000:]) - np.log(5000))
    assert collapsing["log_likelihood_variance"].isnull()


def test_coverage_is_how_often_a_runs_own_interval_holds_the_truth(synthetic):
    runs, reference = synthetic(
        {"right": lambda z, n: z, "small": lambda z, n: z, "none": lambda z, n: z}, ladder=[4]
    )
    runs["estimate_variance"] = xr.ones_like(runs["estimate"]) * xr.DataArray(
        [1, 0.25, np.nan], dims="filter"
    )
    found = error_moments(runs, reference).squeeze()
    expected = 1 - 2 * stats.norm.sf([1.96, 0.98])
    assert (abs(found["coverage"][:2] - expected) < 4 * found["coverage_se"][:2]).all()
    assert found["coverage"][2].isnull()
