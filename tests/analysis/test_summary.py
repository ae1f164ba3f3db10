"""The whole summary: its shape, what it accepts, and how it reads a store."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pfcore import PfcoreError
from pfcore.analysis import (
    convergence_rates,
    count_interventions,
    join_summaries,
    particles_needed,
    summarise,
)
from pfcore.variables import Status
from pfcore.variables.summary import RATES, SUMMARY, Reason

pytestmark = pytest.mark.filterwarnings("error")


def stored(dataset, path, rows):
    chunks = {"record": 1, "filter": 1, "n_particles": 1, "replication": rows}
    dataset.chunk(chunks).to_zarr(path, consolidated=False)
    return xr.open_zarr(path, consolidated=False)


def test_every_variable_of_the_registry_is_there_with_its_dimensions(synthetic):
    runs, reference = synthetic(records=3, replications=30)
    costs = xr.ones_like(runs["status"].isel(replication=0, drop=True), float) * runs["n_particles"]
    summary = summarise(runs, reference, costs=costs.isel(n_particles=[3, 0]))
    assert {name: (found.dims, found.dtype) for name, found in summary.items()} == {
        name: (entry.dims, entry.dtype) for name, entry in SUMMARY.items()
    }
    assert all(found.attrs["long_name"] for found in summary.variables.values())
    assert summary.attrs["reference_method"] == "kalman"
    np.testing.assert_array_equal(summary["cpu_seconds"][0, 0], [64, np.nan, np.nan, 4096, np.nan])
    np.testing.assert_allclose(summary["slope_sd"], summary["slope"].std("record", ddof=1))
    np.testing.assert_allclose(summary["constant_max"], summary["constant"].max("record"))


def test_interventions_are_steps_and_redraws_are_draws(synthetic):
    runs, _ = synthetic(ladder=[4], replications=4)
    runs["redraws"][0, 0, 0, 0, :3] = [1, 2**31 - 1, 2**31 - 1]
    runs["redraws"][0, 0, 0, 1, 1] = 5
    runs["exhausted"][0, 0, 0, 0] = 2
    runs["status"][0, 0, 0, 1] = Status.COLLAPSED
    found = count_interventions(runs).squeeze()
    assert (found["interventions"], found["exhausted"], found["collapsed"]) == (1, 0.5, 1)
    assert found["interventions_se"] == pytest.approx(np.std([3, 1, 0, 0], ddof=1) / 2)
    assert found["redraws"] == 2**30 + 1
    assert found["interventions_by_time"].values[:4].tolist() == [0.25, 0.5, 0.25, 0]


def test_the_numbers_do_not_depend_on_chunks_or_on_the_rest_of_the_study(synthetic, tmp_path):
    errors = {"one": lambda noise, n: noise / n, "two": lambda noise, n: noise / np.sqrt(n)}
    runs, reference = synthetic(errors, ladder=[4, 8, 16], replications=300, steps=600)
    whole = summarise(runs, reference)
    for rows in (100, 256):
        xr.testing.assert_identical(
            summarise(stored(runs, tmp_path / f"{rows}.zarr", rows), reference), whole
        )
    alone = summarise(runs.sel(filter="two", record=0, n_particles=[16, 4, 8]), reference)
    xr.testing.assert_identical(alone, whole.sel(filter=["two"], baseline=["two"]))


def test_ten_times_the_replications_take_no_more_memory(synthetic, tmp_path):
    peaks = []
    for replications in (2048, 20480):
        runs, reference = synthetic(ladder=[4], replications=replications, steps=100)
        runs = stored(runs, tmp_path / f"{replications}.zarr", 1024)
        tracemalloc.start()
        summarise(runs, reference)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] <= 1.5 * peaks[0]
    assert peaks[1] < runs["estimate"].nbytes


def test_a_pending_replication_is_refused(synthetic):
    runs, reference = synthetic()
    runs["status"][0, 0, 2, -1] = Status.PENDING
    with pytest.raises(PfcoreError, match=r'unfinished.*filter "plain", N = 1024'):
        summarise(runs, reference)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs, exact: summarise(exact, runs), 'expected the replications.*no "estimate"'),
        (lambda runs, exact: summarise("results/my", exact), "a Dataset, not a str"),
        (lambda runs, exact: summarise(runs, exact.isel(time=slice(5))), "reference has no time 6"),
        (lambda runs, exact: summarise(runs.isel(time=0), exact), r"select with time=\[...\]"),
        (lambda runs, exact: summarise(runs.isel(replication=[]), exact), 'empty along "replication"'),
        (lambda runs, exact: summarise(runs.isel(n_particles=[0, 0]), exact), "appears twice"),
        (lambda runs, exact: summarise(runs.isel(n_particles=0, drop=True), exact), "assign_coords"),
        (lambda runs, exact: summarise(runs, exact, orders=[2, 0]), "orders: must be positive"),
        (lambda runs, exact: summarise(runs, exact, orders=[]), "orders: "),
        (lambda runs, exact: summarise(runs, exact, exceedances="big"), "exceedances: must be positive"),
        (lambda runs, exact: summarise(runs, exact, target_errors=[np.nan]), "target_errors: must be"),
        (lambda runs, exact: summarise(runs.assign_attrs(study={"keep_paths": 2}), exact), "the first 2"),
        (lambda runs, exact: summarise(runs, exact, costs=3), "costs: must be a DataArray"),
        (lambda runs, exact: convergence_rates(summarise(runs, exact)), "result of error_moments"),
    ],
)
def test_misuse_gets_a_short_error(synthetic, call, message):
    with pytest.raises(PfcoreError, match=message):
        call(*synthetic(replications=3, ladder=[4, 8]))


def test_a_sweep_unites_ladders_and_functionals(synthetic):
    parts = [
        summarise(*synthetic(ladder=[64, 256, 1024], functionals=["x[0]"])),
        summarise(*synthetic(ladder=[128, 256, 4096], functionals=["x[0]", "x[1]"])),
    ]
    joint = join_summaries("model.parameters.dimension", [1, 2], parts)
    assert joint["n_particles"].values.tolist() == [64, 128, 256, 1024, 4096]
    for value, part in zip([1, 2], parts, strict=True):
        own = joint.sel(sweep=value, drop=True).sel(n_particles=part.n_particles, functional=part.functional)
        xr.testing.assert_equal(own, part)
    lacking = joint.sel(sweep=1, functional="x[1]")
    assert lacking["error_moment"].isnull().all()
    assert (lacking["verdict"] == "").all()
    needed = particles_needed(joint.sel(sweep=1)).sel(functional=parts[0]["functional"])
    np.testing.assert_array_equal(needed["particles_needed"], parts[0]["particles_needed"])
    assert join_summaries("key", ["tree", [1, 2]], parts)["sweep"].values.tolist() == ["tree", "[1, 2]"]


def test_the_manual_names_every_variable_and_reason():
    docs = Path(__file__).parents[2] / "docs"
    results, methods = ((docs / page).read_text(encoding="utf-8") for page in ("summary.md", "methods.md"))
    stems = {re.sub(r"_(se|low|high)$", "", name) for name in SUMMARY}
    stems -= {name for name in RATES if name.startswith("sup_")}  # the manual gives these by a rule
    assert [name for name in stems if f"`{name}" not in results] == []
    assert [reason for reason in Reason if f"`{reason}`" not in methods] == []
