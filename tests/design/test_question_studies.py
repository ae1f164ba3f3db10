"""Studies of each question from the file to the report, and what `pfcore plan` says of them."""

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore.cli import main
from pfcore.design.in_process import summary_in_process
from pfcore.study.loading import load_study

pytestmark = pytest.mark.usefixtures("without_figures")

TRUTH = """\
model: linear_gaussian
records: {simulate: 12, steps: 6}
reference: truth
particles: [16, 256]
exceedances: 1
filters: {plain: {}, walk: {model: walk.py}}
"""
REGION = """\
model: linear_gaussian
records: {simulate: 1, steps: 200}
goal: likelihood
at: draws.csv
"""


@pytest.fixture
def files(desk):
    desk.write("walk.py", desk.walk)
    desk.write("draws.csv", "observation_covariance\n2\n4\n2\n")
    return desk


def test_a_study_against_the_truth_stores_what_it_would_compute_in_memory(files, client):
    path = files.write("truth.yaml", TRUTH)
    stored = pfcore.run_study(path, files.folder / "out", client)["summary"].to_dataset()
    alone = summary_in_process(load_study(path))
    for name in ("true_rms_error", "true_rms_ratio_low", "true_exceedance_probability", "cramer_rao_bound"):
        xr.testing.assert_allclose(stored[name], alone[name])
    assert stored["true_rms_error"].dims == ("filter", "n_particles", "functional")
    assert "true state" in (files.folder / "out/truth/report.html").read_text()


def test_a_table_of_expensive_likelihoods_runs_and_opens_with_the_count_for_most(files, client, monkeypatch):
    monkeypatch.setattr("pfcore.design.likelihood._CHEAP_SECONDS", 0.0)
    results = pfcore.run_study(files.write("region.yaml", REGION), files.folder / "out", client)
    joint, parts = results["summary"], [node for name, node in results.children.items() if name != "summary"]
    assert joint["sweep"].values.tolist() == [1, 2] and joint["point_repeats"].values.tolist() == [2, 1]
    xr.testing.assert_equal(
        joint["serving_particles_for_likelihood"], joint["particles_for_likelihood"].max("sweep")
    )
    xr.testing.assert_equal(*(part["records"]["observation"] for part in parts))
    runs = parts[0]["replications"]
    np.testing.assert_allclose(runs["log_predictive"].sum("time"), runs["log_likelihood"])
    assert joint["log_likelihood_variance_by_time"].notnull().any()
    assert "90%" in (files.folder / "out/region/report.html").read_text()


@pytest.mark.filterwarnings("ignore::pfcore.PfcoreWarning")
@pytest.mark.parametrize(
    ("text", "said"),
    [
        (TRUTH + "budget: 1m", ["true state, pooled over 12 records", "own model walk.py:Walk", "no effect"]),
        (
            REGION,
            ["log-likelihood variance of 1 and 3.283", "none", "2 points in 3 rows, of observation_cov"],
        ),
        (REGION.replace("at: draws.csv", "sweep: {seed: [1, 2]}"), ["simulates different records"]),
    ],
    ids=["truth", "at", "sweep"],
)
def test_the_plan_describes_the_question(files, capsys, text, said):
    assert main(["plan", str(files.write("my.yaml", text)), "--results", str(files.folder / "out")]) == 0
    plan = capsys.readouterr().out
    assert [each for each in said if each not in plan] == []
