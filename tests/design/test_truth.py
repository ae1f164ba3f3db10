"""`reference: truth`: the error from the true state, its bound, and where more particles stop helping."""

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore import analysis
from pfcore.design.in_process import summary_in_process
from pfcore.design.truth import run_on_each_record
from pfcore.distributions import Dirac, Independent, Normal, StudentT, Uniform
from pfcore.models import BearingsOnly, LinearGaussian
from pfcore.study.datasets import make_records, make_reference
from pfcore.study.loading import load_study
from pfcore.study.tasks import run_here

STEPS = 8
TRACKING = LinearGaussian(
    transition_matrix=[[1, 1], [0, 1]],
    process_covariance=[[0.25, 0.5], [0.5, 1.0]],  # singular: one acceleration moves both components
    observation_matrix=[[1, 0]],
    observation_covariance=4.0,
)


def truth(model, records=2, **keys):
    return load_study(
        {"model": model, "records": {"simulate": records, "steps": STEPS}, "reference": "truth"} | keys
    )


def bound_of(model, **keys):
    study = truth(model, particles=[8], **keys)
    reference = make_reference(study, make_records(study))
    return reference["cramer_rao_bound"].values, reference.attrs["method_reason"]


def kalman_sd(model, **keys):
    return pfcore.exact_filter(model, np.zeros(STEPS), **keys)["posterior_sd"].values


@pytest.fixture(scope="module")
def tracking():
    filters = {"plain": {}, "wrong": {"parameters": {"observation_covariance": 100.0}}}
    study = truth(
        TRACKING, 300, filters=filters, particles=[4, 16, 64, 1024], exceedances=2.0, target_errors=[0.5, 1.7]
    )
    records = make_records(study)
    runs, reference = run_on_each_record(study, records, run_here), make_reference(study, records)
    return runs, records, reference, analysis.summarise(runs, reference)


def test_the_true_error_and_the_bound_are_kalmans_covariance(tracking):
    summary, sd = tracking[-1].sel(functional=["x[0]", "x[1]"]), kalman_sd(TRACKING)
    np.testing.assert_allclose(summary["cramer_rao_bound"], sd, rtol=1e-9)
    top = summary.sel(filter="plain", n_particles=1024)
    assert (abs(top["true_rms_error_by_time"] - sd) < 4.5 * top["true_rms_error_by_time_se"]).all()
    assert (abs(top["true_rms_error"] - np.sqrt((sd**2).mean(axis=0))) < 4 * top["true_rms_error_se"]).all()
    # The control: with four particles the error is far above the bound.
    few = summary.sel(filter="plain", n_particles=4)
    assert (few["true_rms_error"] - np.sqrt((sd**2).mean(axis=0)) > 4 * few["true_rms_error_se"]).all()


def test_the_pooled_figures_equal_a_plain_computation(tracking):
    runs, records, _, summary = tracking
    errors = runs["estimate"].values[:, 0, 1, 0, :, 0] - records["state"].values[..., 0]
    cell, squares = summary.sel(filter="plain", n_particles=16, functional="x[0]"), (errors**2).mean(axis=1)
    assert cell["true_rms_error"] == pytest.approx(np.sqrt(squares.mean()))
    assert cell["true_rms_error_se"] == pytest.approx(
        squares.std(ddof=1) / 300**0.5 / 2 / np.sqrt(squares.mean())
    )
    np.testing.assert_allclose(cell["true_rms_error_by_time"], np.sqrt((errors**2).mean(axis=0)))
    share = cell.squeeze("exceedance")
    assert share["true_exceedance_probability"] == pytest.approx((abs(errors[:, -1]) > 2).mean())
    assert share["true_exceedance_probability_low"] < share["true_exceedance_probability"]
    assert cell["diverged_share"] == pytest.approx(
        (abs(errors[:, -1]) > cell["divergence_level"].item()).mean()
    )


def test_the_summary_does_not_depend_on_how_the_runs_are_read(tracking, monkeypatch):
    runs, _, reference, _ = tracking
    runs = runs.isel(record=slice(12))
    runs = xr.concat([runs, runs.assign(estimate=runs["estimate"] + 0.5)], "replication")
    whole = analysis.summarise(runs, reference)
    monkeypatch.setattr("pfcore.analysis.true_errors._READ_VALUES", 1)
    numbers = [name for name in whole if whole[name].dtype.kind == "f"]
    xr.testing.assert_allclose(analysis.summarise(runs, reference)[numbers], whole[numbers])


def test_repeated_runs_on_a_record_do_not_shrink_the_standard_error(tracking):
    runs, _, reference, summary = tracking
    twice = analysis.summarise(xr.concat([runs, runs], "replication"), reference)
    xr.testing.assert_allclose(twice["true_rms_error_se"], summary["true_rms_error_se"])


def test_a_collapsed_run_is_counted_and_has_diverged(tracking):
    runs, _, reference, _ = tracking
    runs = runs.copy(deep=True)
    runs["status"][:30, 0, -1], runs["estimate"][:30, 0, -1, :, 3:] = 2, np.nan
    summary = analysis.summarise(runs, reference).sel(filter="plain", n_particles=1024, functional="x[0]")
    assert summary["collapsed"].sum() == 30 and summary["diverged_share"] >= 0.1
    assert np.isfinite(summary["true_rms_error"]) and summary["sufficient_particles_basis"] == "more_than"


def test_the_gain_is_5_percent_where_kalmans_filter_says():
    study = truth("linear_gaussian", 200, particles=[8, 16, 32, 64, 512])
    records = make_records(study)
    runs = run_on_each_record(study, records, run_here)
    summary = analysis.summarise(runs, make_reference(study, records)).squeeze(["filter", "functional"])
    variances, mean, excess = kalman_sd(LinearGaussian())[:, 0] ** 2, 0.0, 0.0
    for row, gain in enumerate(variances):  # the gain is the variance, since the observation's is 1
        mean = 0.9 * mean + gain * (records["observation"].values[:, row] - 0.9 * mean)
        excess += ((runs["estimate"].values[:, 0, :, 0, row, 0] - mean) ** 2).mean(axis=0) / variances.sum()
    expected = np.exp(np.interp(-np.log(0.95**-2 - 1), -np.log(excess), np.log(study.particles)))
    found, low, high = (summary[f"sufficient_particles{end}"].item() for end in ("", "_low", "_high"))
    assert abs(np.log(found / expected)) < np.log(high / low) < 1  # four standard errors


def test_the_count_for_a_target_lies_where_the_error_says(tracking):
    summary = tracking[-1].sel(filter="plain", functional="x[0]")
    errors = summary["true_rms_error"]
    assert summary["true_particles_needed_basis"][0] == "out_of_reach"  # 0.5 is below the bound
    needed = summary["true_particles_needed"][1].item()
    assert errors[errors.n_particles < needed][-1] > 1.7 >= errors[errors.n_particles >= needed][0]


def test_filters_are_compared_in_pairs(tracking):
    summary = tracking[-1].sel(n_particles=1024, functional="x[0]")
    pair = summary.sel(filter="wrong", baseline="plain")
    wrong, plain = summary["true_rms_error"].sel(filter=["wrong", "plain"]).values
    assert 1 < pair["true_rms_ratio_low"] < pair["true_rms_ratio"] == pytest.approx(wrong / plain)


def test_a_level_error_is_no_limit_while_the_runs_disagree(tracking):
    """As when every run loses the track, at each N of the ladder."""
    runs, _, reference, _ = tracking
    lost = runs.assign(
        estimate=runs["estimate"] + np.random.default_rng(0).normal(0, 50, runs["estimate"].shape)
    )
    summary = analysis.summarise(lost.sel(n_particles=[16, 64]), reference)
    assert (summary["sufficient_particles_basis"] == "more_than").all()
    assert summary["limit_rms_error"].isnull().all()


def test_the_pilot_finds_a_ladder_that_shows_the_limit():
    summary = summary_in_process(truth(TRACKING, 60))
    study = summary.attrs["study"]
    assert study["goal"] == "error" and study["replications"] == 1 and study["design"]["settles"]
    assert (summary["remaining_gain"] < 0.05).all() and summary["sufficient_particles"].notnull().all()


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0.9 * x, 1.0)

    def observation(self, x, t):
        return Normal(x, 1.0)


def walk_with(**methods):
    return type("Changed", (Walk,), methods)()


def test_a_simulator_with_additive_noise_has_the_same_bound():
    model = walk_with(transition=lambda self, x, t, rng: 0.9 * x + 0.6 * rng.normal() + rng.normal(0, 0.8))
    bound, _ = bound_of(model, functionals=["3 * x + 1", "x**2"])
    np.testing.assert_allclose(bound[:, 0], 3 * kalman_sd(LinearGaussian())[:, 0], rtol=1e-9)
    assert np.isnan(bound[:, 1]).all()


def test_a_component_without_noise_and_badly_scaled_has_kalmans_bound():
    model = walk_with(
        initial=lambda self: Independent(Normal(0.0, 1e5), Normal(0.0, 1e-4)),
        transition=lambda self, x, t: Independent(Dirac(x[0] + 1e3 * x[1]), Normal(x[1], 1e-5)),
        observation=lambda self, x, t: Normal(x[0], 0.01),
    )
    np.testing.assert_allclose(bound_of(model)[0], kalman_sd(model), rtol=1e-6)


@pytest.mark.parametrize("sensor", [np.sin, lambda x: np.arcsinh(np.sinh(np.sin(x)))])
def test_a_nonlinear_bound_is_tichavskys_recursion(sensor):
    model = walk_with(
        transition=lambda self, x, t: Normal(0.5 * x + 2 * np.cos(x), 0.7),
        observation=lambda self, x, t: Normal(sensor(x), 0.3),
    )
    rng, information, expected = np.random.default_rng(0), 1.0, []
    x = rng.normal(size=10**5)
    for _ in range(STEPS):
        slope, x = 0.5 - 2 * np.sin(x), rng.normal(0.5 * x + 2 * np.cos(x), 0.7)
        d11, d12, d22 = (
            (slope**2).mean() / 0.49,
            slope.mean() / 0.49,
            1 / 0.49 + (np.cos(x) ** 2).mean() / 0.09,
        )
        information = d22 - d12**2 / (information + d11)
        expected.append(information**-0.5)
    # A mean of cos² over 8192 paths has a relative standard error below 1%, and the bound half of that.
    np.testing.assert_allclose(bound_of(model)[0][:, 0], expected, rtol=0.025)


@pytest.mark.parametrize(
    ("methods", "why"),
    [
        ({"observation": lambda self, x, t: StudentT(4, x, 1.0)}, "observation is not additive and normal"),
        ({"observation": lambda self, x, t: Normal(0.0, np.exp(x / 2))}, "depends on the state"),
        ({"transition": lambda self, x, t, rng: x * rng.normal()}, "depends on the state"),
        ({"transition": lambda self, x, t, rng: x + rng.uniform()}, "transition is not additive and normal"),
        ({"observation": lambda self, x, t: Normal(np.floor(x), 0.1)}, "jumps"),
    ],
)
def test_there_is_no_bound_where_it_would_be_false(methods, why):
    bound, reason = bound_of(walk_with(**methods))
    assert np.isnan(bound).all() and why in reason


def test_a_wrapped_bearing_has_the_bound_of_the_plain_one():
    class Plain(BearingsOnly):
        def observation(self, x, t):
            return Normal(np.arctan2(x[1], x[0]), self.bearing_sd)

    behind = {"initial_mean": (-5.0, 0.0, 0.0, 0.0)}  # where the bearing passes from pi to -pi
    wrapped = bound_of(BearingsOnly(**behind))[0]
    np.testing.assert_allclose(wrapped, bound_of(Plain(**behind))[0], equal_nan=False)
    # One bearing fixes the coordinate across the line of sight to 5 * 0.05, beside a prior of about 0.5.
    assert wrapped[0, 1] == pytest.approx((0.25**-2 + 0.5**-2) ** -0.5, rel=0.03)


def test_a_start_that_is_not_normal_is_taken_as_known():
    bound, reason = bound_of(walk_with(initial=lambda self: Uniform(-1.0, 1.0)))
    np.testing.assert_allclose(bound, kalman_sd(walk_with(initial=lambda self: Dirac(0.0))))
    assert "as known" in reason


def test_a_smoother_and_a_diffusion_are_measured_against_their_own_truth():
    study = truth("linear_gaussian", particles=[8], filters={"sum": {"smoother": "path"}})
    records = make_records(study)
    np.testing.assert_allclose(
        make_reference(study, records)["smoothed_sum"], records["state"].cumsum("time")
    )
    keys = {"records": {"simulate": 2, "steps": 8, "horizon": 1, "report_every": 0.5}, "particles": [8]}
    study = load_study({"model": "benes", "reference": "truth"} | keys)
    records = make_records(study)
    np.testing.assert_array_equal(
        make_reference(study, records)["expectation"], records["state"].sel(time=[0.5, 1])
    )


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"records": {"files": ["y.csv"]}}, "needs simulated records"),
        ({"goal": "likelihood"}, "gives no likelihood"),
        ({"keep_paths": 0}, "keep_paths"),
        ({"sweep": {"reference": ["truth", "auto"]}}, "a separate study"),
    ],
)
def test_what_cannot_go_with_the_truth_is_refused(desk, keys, problem):
    assert problem in desk.refusal(reference="truth", **keys)
