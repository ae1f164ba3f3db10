"""Verdicts on real particle filters: the correct ones are confirmed, and the controls are not."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pfcore
from pfcore.analysis import summarise
from pfcore.inputs.yaml_file import read_yaml
from pfcore.study.datasets import make_records, make_reference
from pfcore.study.loading import load_study

DATA = Path(__file__).parents[2] / "data"
LINEAR = {"model": "linear_gaussian", "records": {"simulate": 1, "steps": 30}}


def run(**settings):
    """A study's replications and reference, made on this thread."""
    study = load_study({"name": "real", "seed": 1, **settings})
    records = make_records(study)
    clock = {key: value for key, value in settings["records"].items() if key in ("horizon", "report_every")}

    def ladder(options):
        given = (study.replications, study.seed, study.functionals)
        rungs = [
            pfcore.run_filter(study.model, records["observation"][0], n, *given, **clock, **options)
            for n in study.particles
        ]
        return xr.concat(rungs, pd.Index(study.particles, name="n_particles"))

    filters = settings.get("filters", {"bootstrap": {}})
    runs = xr.concat(map(ladder, filters.values()), pd.Index(filters, name="filter"))
    return runs.assign_attrs(study=study.resolved()), make_reference(study, records)


def every(summary, name):
    """The distinct values of a rate's variable, over the moments and E sup |error|."""
    return {*summary[name].values.ravel(), *summary[f"sup_{name}"].values.ravel()}


@pytest.fixture(scope="module")
def linear():
    filters = {"right": {}, "wrong": {"parameters": {"observation_covariance": 2}}}
    return run(**LINEAR, filters=filters, particles=[32, 128, 512, 2048], replications=300)


@pytest.fixture
def wave(tmp_path):
    """A record with no surprising observation. Many simulated ones have one, which delays the rate."""
    pd.DataFrame({"y": 3 * np.sin(np.arange(30) / 2)}).to_csv(tmp_path / "wave.csv", index=False)
    return LINEAR | {"records": {"files": [str(tmp_path / "wave.csv")]}}


def test_the_bootstrap_filter_is_confirmed_with_the_predicted_constant(wave):
    right = summarise(*run(**wave, particles=[128, 512, 2048, 8192], replications=600))
    assert every(right, "verdict") == {"confirmed"}
    width = right["constant_high"] - right["constant_low"]  # about four standard errors
    assert (abs(right["constant"] - right["predicted_constant"]) < width).all()
    assert (width < right["constant"] / 2).all()
    assert right["bias_floor"].isnull().all()


def test_wrong_parameters_leave_the_distance_between_two_kalman_filters(linear):
    runs, reference = linear
    wrong = summarise(runs, reference).sel(filter="wrong")
    assert (every(wrong, "verdict"), every(wrong, "reason_code")) == ({"slower"}, {"bias"})
    assert all("bias" in text and "observation_covariance" in text for text in every(wrong, "reason"))
    observations = pfcore.simulate(pfcore.models.LinearGaussian(), 30, seed=1)["observation"]
    believed = pfcore.exact_filter(pfcore.models.LinearGaussian(observation_covariance=2), observations)
    distance = ((believed["expectation"] - reference["expectation"]) ** 2).mean()
    assert abs(wrong["bias_floor"] ** 2 - distance).item() < 4 * wrong["squared_bias_se"][0, -1].item()


def test_the_bias_is_found_from_the_runs_alone(linear):
    runs, reference = linear
    wrong = summarise(runs.drop_attrs(), reference).sel(filter="wrong")
    assert (every(wrong, "verdict"), every(wrong, "reason_code")) == ({"slower"}, {"bias"})


def test_five_replications_never_confirm(linear):
    runs, reference = linear
    for first in range(0, 25, 5):
        summary = summarise(runs.sel(filter="right").isel(replication=slice(first, first + 5)), reference)
        assert every(summary, "verdict") == {"inconclusive"}
        assert every(summary, "reason_code") == {"few_replications"}
        assert (summary["replications_needed"] >= 100).all()


@pytest.mark.parametrize(
    ("part", "code", "why"),
    [
        ({"n_particles": [128]}, "few_particle_counts", "needs 3 particle counts, not 1"),
        ({"n_particles": [32, 512]}, "few_particle_counts", "needs 3 particle counts, not 2"),
        ({"replication": [0]}, "few_replications", "one replication"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_study_too_small_for_a_slope_gives_its_moments_and_says_why(linear, part, code, why):
    runs, reference = linear
    summary = summarise(runs.sel(part), reference)
    assert (summary["error_moment"] > 0).all()
    assert summary["slope"].isnull().all()
    assert (every(summary, "verdict"), every(summary, "reason_code")) == ({"inconclusive"}, {code})
    assert all(why in text for text in every(summary, "reason"))


def test_the_growth_record_up_to_256_particles_is_still_losing_tracks():
    records = {"files": [str(DATA / "growth/record.csv")], "columns": ["y"]}
    ladder = [16, 32, 64, 128, 256]
    runs, reference = run(model="growth", records=records, particles=ladder, replications=500, moments=[2, 4])
    for top in (64, 128, 256):
        summary = summarise(runs.sel(n_particles=slice(top)), reference)
        assert set(summary["verdict"].values.ravel()) == {"inconclusive"}
        assert all(
            text.startswith("Tracks are still being lost") for text in summary["reason"].values.ravel()
        )
        assert summary["bias_floor"].isnull().all()
    np.testing.assert_allclose(summary["predicted_constant"].squeeze(), [196.4, 7.63e5], rtol=1e-3)
    assert summary["largest_threshold"].item() == pytest.approx(3.1e-4, abs=5e-6)
    assert summary["largest_threshold_time"] == 98


def test_the_shipped_study_of_the_nile_is_confirmed(monkeypatch):
    monkeypatch.chdir(DATA.parent / "config/studies")
    settings = read_yaml(Path("nile.yaml"))
    study = run(**settings | {"seed": 0, "filters": {"bootstrap": {}}})
    assert every(summarise(*study), "verdict") == {"confirmed"}


def test_bounded_noise_collapses_runs_and_they_are_counted():
    runs, reference = run(
        model="growth_uniform", records={"simulate": 1, "steps": 10}, particles=[2, 4, 8], replications=100
    )
    summary = summarise(runs, reference)
    np.testing.assert_array_equal(
        summary["collapsed"][0], np.isinf(runs["log_likelihood"]).sum("replication")
    )
    assert every(summary, "reason_code") == {"collapsed"}


def test_a_particle_reference_is_fine_enough_to_confirm(wave):
    runs, reference = run(
        **wave, reference="particle", particles=[32, 128, 512], replications=600, moments=[2]
    )
    summary = summarise(runs, reference)
    assert summary["verdict"].item() == "confirmed"
    assert (summary["reference_ratio"] > 0).all()


def test_in_continuous_time_the_rate_is_confirmed_and_each_floor_is_named(tmp_path):
    common = {"correction_interval": 0.5, "resampling": "tree"}
    filters = {
        "classic": common | {"steps": 800},
        "mixture": common | {"steps": 800, "alpha": "1/sqrt(n)", "beta": 0.01},
        "coarse": common | {"steps": 4},
        "fixed": common | {"steps": 100, "alpha": 0.5, "beta": 2},
    }
    # Y rises steadily. On a simulated record, the rate may set in above this ladder.
    pd.DataFrame({"dy": np.full(4000, 1 / 4000)}).to_csv(tmp_path / "line.csv", index=False)
    records = {"files": [str(tmp_path / "line.csv")], "horizon": 2, "report_every": 0.5}
    study = {"model": "benes", "records": records, "functionals": ["x**2"], "moments": [2]}
    # With four times, log E|error|^2 has a standard error near 1/sqrt(1200), and its slope one of 0.015.
    summary = summarise(*run(**study, filters=filters, particles=[32, 128, 512], replications=1200))
    assert every(summary.sel(filter=["classic", "mixture"]), "verdict") == {"confirmed"}
    for name, cause in (("coarse", "time step's bias"), ("fixed", "fixed alpha")):
        assert "confirmed" not in every(summary.sel(filter=name), "verdict")
        assert all(cause in text for text in every(summary.sel(filter=name), "reason"))
    assert "h0_holds" not in summary
