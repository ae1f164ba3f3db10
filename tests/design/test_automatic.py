"""Studies that design themselves, and `particles_for`."""

import json
import re

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore.cli import main
from pfcore.design import pilot
from pfcore.design.choosing import design_study
from pfcore.design.in_process import summary_in_process
from pfcore.distributions import Normal, Uniform
from pfcore.inputs.durations import read_budget
from pfcore.models import LinearGaussian
from pfcore.study.datasets import make_records
from pfcore.study.loading import load_study
from pfcore.study.tasks import run_here

TWO_LINES = {"model": "linear_gaussian", "records": {"simulate": 1, "steps": 6}}
Y = [0.5, -3.0, 0.3, 4.2, 1.0, -2.5]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client, without_figures):
    folder = tmp_path_factory.mktemp("automatic")
    return folder, pfcore.run_study(TWO_LINES, results=folder, client=client)


def test_two_lines_are_conclusive(finished):
    folder, results = finished
    summary = results["summary"]
    assert (summary["verdict"].sel(order=[2, 4]) == "confirmed").all()
    assert "These keys repeat the design" in " ".join(results._repr_html_().split())
    assert json.loads((folder / "study/design.json").read_text())["keys"]["particles"] == list(
        summary.n_particles
    )


def test_the_printed_keys_repeat_it_bit_for_bit(finished, tmp_path, client):
    results = finished[1]
    keys = results["summary"].attrs["study"]["design"]["keys"]
    again = pfcore.run_study(TWO_LINES | keys, results=tmp_path, client=client)
    xr.testing.assert_equal(again["replications"].to_dataset(), results["replications"].to_dataset())
    xr.testing.assert_equal(again["summary"]["slope"], results["summary"]["slope"])


def test_the_design_needs_no_cluster_and_is_the_same_without_one(finished):
    alone = summary_in_process(load_study(TWO_LINES)).attrs["study"]["design"]
    assert alone["keys"] == finished[1]["summary"].attrs["study"]["design"]["keys"]


def test_a_lost_design_comes_back_from_the_pilots_kept_runs(finished, client, monkeypatch):
    folder, results = finished
    before = (path := folder / "study/design.json").read_text()
    path.unlink()
    monkeypatch.setattr(pilot, "run_rows", None)  # the client's worker shares this process
    again = pfcore.run_study(TWO_LINES, results=folder, client=client)
    assert path.read_text() == before and again["summary"]["slope"].equals(results["summary"]["slope"])


def test_a_tight_budget_is_kept_and_a_better_one_is_named():
    study = {
        "model": "growth",
        "records": {"simulate": 1, "steps": 10},
        "reference": "none",
        "budget": "0.05s",
    }
    design = summary_in_process(load_study(study)).attrs["study"]["design"]
    assert not design["settles"] and design["pilot_seconds"] + design["study_seconds"] <= 0.05
    assert read_budget(re.search(r"budget: (\S+?)\.?( would do\.)?$", design["note"])[1]) > 0.05


@pytest.mark.parametrize("error", [0.02, 0.014, 0.01])
def test_an_ample_budget_is_never_called_too_small(error):
    """A target can raise the ladder above what the verdict needs, which then takes fewer replications."""
    study = load_study(TWO_LINES | {"records": {"simulate": 1, "steps": 1}, "target_errors": [error]})
    design = design_study(study, make_records(study), run_here, run_here)
    assert design["settles"] and "too small" not in design["note"]


@pytest.mark.parametrize("budget", ["1ms", "soon", 600, "-5m", "0s"])
def test_a_bad_budget_is_refused_with_the_least_that_serves(budget):
    with pytest.raises(pfcore.PfcoreError, match=r"budget: .*smallest budget that is enough is") as caught:
        load_study(TWO_LINES | {"budget": budget})
    assert load_study(TWO_LINES | {"budget": str(caught.value).split()[-1]}).automatic


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("10 min", 600), ("1h 30m", 5400), ("1.5H", 5400)]
)
def test_a_budget_is_read(text, seconds):
    assert read_budget(text) == seconds


def test_the_plan_bounds_the_pilot(tmp_path, capsys):
    assert main(["init", str(tmp_path)]) == 0
    assert main(["plan", str(tmp_path / "study.yaml"), "--results", str(tmp_path / "out")]) == 0
    assert re.search(r"pilot +from \S+ to at most 2.5m of CPU time\n.*at most 10m", capsys.readouterr().out)


def test_fresh_runs_meet_the_named_counts():
    model = LinearGaussian()
    n = pfcore.particles_for(model, Y, error=0.15).n_particles
    error = pfcore.run_filter(model, Y, n, 3000, seed=7).estimate - pfcore.exact_filter(model, Y).expectation
    assert np.sqrt((error**2).mean()) == pytest.approx(0.15, rel=0.1)
    answer = pfcore.particles_for(model, Y, likelihood_variance=1)
    assert answer.low <= int(answer) <= answer.high and str(int(answer)) in repr(answer)
    assert 0.8 < pfcore.run_filter(model, Y, int(answer), 5000, seed=7).log_likelihood.var() < 1.2


def test_a_biased_likelihood_gets_no_count():
    answer = pfcore.particles_for(LinearGaussian(), Y, likelihood_variance=1, resampling="deterministic")
    assert answer.n_particles is None and "biased" in repr(answer)


class Needle(pfcore.Model):
    """About one particle in 12,000 explains an observation of 0."""

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.0, 1.0)

    def observation(self, x, t):
        return Uniform(x - 1e-4, x + 1e-4)


def test_a_pilot_s_pool_grows_until_its_runs_survive(desk, client, tmp_path, without_figures):
    keys = {"model": Needle, "records": {"files": [str(desk.write("y.csv", "y\n0.0\n"))]}}
    results = pfcore.run_study(keys | {"reference": "particle", "budget": "2s"}, tmp_path, client)
    assert abs(results["reference"]["expectation"].item()) < 1e-4
    assert results["summary"]["n_particles"].max() > 12_000
