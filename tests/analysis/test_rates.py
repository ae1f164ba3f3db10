"""Slopes, their intervals and the verdicts, on errors whose law is known."""

import numpy as np
import pytest

from pfcore.analysis import convergence_rates, error_moments, summarise
from pfcore.variables import Status


def rates(runs, reference, orders=2):
    return convergence_rates(error_moments(runs, reference, orders=orders)).squeeze()


def outcome(rate):
    return rate["verdict"].item(), rate["reason_code"].item()


@pytest.mark.parametrize(
    ("power", "verdict"),
    [(0.5, "confirmed"), (0.45, "confirmed"), (0.55, "confirmed"), (0.4, "slower"), (0.6, "faster")],
)
def test_the_band_is_15_percent_of_the_theory(synthetic, power, verdict):
    found = rates(*synthetic(lambda noise, n: noise * n**-power), orders=[1, 2, 4])
    assert set(found["verdict"].values) == {found["sup_verdict"].item()} == {verdict}
    width = found["slope_high"] - found["slope_low"]  # about four standard errors
    assert (abs(found["slope"] + power * found["order"]) < width).all()


def test_an_interval_across_the_edge_is_inconclusive(synthetic):
    noise = np.random.default_rng(0).normal(size=(200, 20, 1))
    rate = rates(*synthetic(lambda _, n: noise * n**-0.425))
    assert rate["slope"] == pytest.approx(-0.85)
    assert outcome(rate) == ("inconclusive", "wide_interval")


def test_the_line_and_the_constant_are_those_of_the_errors(synthetic):
    signs = np.resize([1, -1], (200, 1, 1))
    rate = rates(*synthetic(lambda _, n: signs * 3 / np.sqrt(n)))
    assert rate["slope"] == pytest.approx(-1)
    assert rate["constant"] == pytest.approx(9)
    assert np.exp(rate["intercept"]) == pytest.approx(9)


@pytest.mark.parametrize(
    "errors",
    [
        pytest.param(lambda noise, n: noise * np.sqrt((1 + 2 / n) / n), id="a bend too small to see"),
        pytest.param(lambda noise, n: noise * np.sqrt((1 - n**-0.5) / n), id="a bend that dies slowly"),
        pytest.param(lambda noise, n: noise * np.exp(noise[:, :1] / 3) / np.sqrt(n), id="heavy tails"),
    ],
)
def test_the_interval_covers_the_true_slope(synthetic, errors):
    covered = []
    for seed in range(40):
        study = synthetic(errors, ladder=[16, 64, 256, 1024], replications=100, steps=60, seed=seed)
        rate = rates(*study, orders=[2, 4])
        covered.append((rate["slope_low"] <= [-1, -2]) & (rate["slope_high"] >= [-1, -2]))
    assert (np.mean(covered, axis=0) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)).all()


def test_the_advised_number_of_replications_settles_it(synthetic):
    design = {"ladder": [1024, 2048, 4096], "steps": 4}
    first = rates(*synthetic(replications=50, **design))
    assert outcome(first) == ("inconclusive", "wide_interval")
    needed = int(first["replications_needed"])
    assert str(needed) in first["remedy"].item()
    verdicts = [rates(*synthetic(replications=needed, seed=seed, **design))["verdict"] for seed in range(10)]
    assert verdicts.count("confirmed") >= 8  # the advice aims at 95%


def test_a_top_that_bends_away_is_not_confirmed_on_its_average_slope(synthetic):
    sizes = {64: 1, 256: 0.7 / 2, 1024: 1 / 4}
    rate = rates(*synthetic(lambda noise, n: noise * sizes[n] / 100, ladder=list(sizes)))
    assert rate["slope"] == pytest.approx(-1, abs=0.05)
    assert outcome(rate) == ("inconclusive", "curved")


def test_the_window_starts_above_lost_tracks_and_without_that_top_they_are_blamed(synthetic):
    def errors(noise, n):
        noise /= np.sqrt(n)
        noise[: 1024 // n, 0] = 10
        return noise

    runs, reference = synthetic(errors, ladder=[64, 256, 1024, 4096, 16384, 65536])
    rate = rates(runs, reference)
    assert (rate["verdict"], rate["window_start"]) == ("confirmed", 4096)
    # Lost tracks die out as 1/N here, so the lower ladder has the theory's slope for the wrong reason.
    low = rates(runs.sel(n_particles=[64, 256, 1024]), reference)
    assert low["slope"] == pytest.approx(-1, abs=0.01)
    assert outcome(low) == ("inconclusive", "lost_tracks")


def test_errors_as_wide_as_the_posterior_stay_out_of_the_window_even_in_line(synthetic):
    signs = np.resize([1, -1], (200, 1, 1))
    runs, reference = synthetic(lambda _, n: signs / np.sqrt(n))
    assert rates(runs, reference)["window_start"] == 64
    reference["posterior_sd"] /= 10  # effective particles: 0.64, 2.56, 10.24, ...
    assert rates(runs, reference)["window_start"] == 1024


def test_points_that_are_one_replication_confirm_nothing(synthetic):
    def errors(noise, n):
        noise[0] *= 5
        return noise / np.sqrt(n)

    assert outcome(rates(*synthetic(errors, replications=100), orders=4)) == ("inconclusive", "heavy_tail")


def test_collapses_below_the_window_are_named_and_within_it_withhold_the_verdict(synthetic):
    runs, reference = synthetic()
    runs["status"][0, 0, 0, :7] = Status.COLLAPSED
    rate = rates(runs, reference)
    assert (rate["verdict"], rate["window_start"]) == ("confirmed", 256)
    assert "7 of the runs collapsed" in rate["reason"].item()
    runs["status"][0, 0, -2, 0] = Status.COLLAPSED
    assert outcome(rates(runs, reference)) == ("inconclusive", "collapsed")
    runs["status"][:] = Status.COLLAPSED
    assert outcome(summarise(runs, reference, orders=2)) == ("inconclusive", "collapsed")


def test_the_error_bound_of_the_reference_widens_the_interval_and_then_withholds_the_verdict(synthetic):
    runs, reference = synthetic()
    exact = rates(runs, reference)
    reference["error_bound"][:] = 0.3 / 128
    rate = rates(runs, reference)
    assert rate["verdict"] == "confirmed"
    assert rate["slope_low"] < exact["slope_low"]
    assert rate["slope_high"] == exact["slope_high"]
    reference["error_bound"][:] = 0.5 / 128
    summary = summarise(runs, reference, orders=2)
    assert outcome(summary) == ("inconclusive", "reference_error")
    assert summary["reference_matters"].values.ravel().tolist() == [0, 0, 0, 0, 1]


def test_a_small_error_of_the_reference_is_no_floor(synthetic):
    runs, reference = synthetic(replications=2000)
    rms = float(((runs["estimate"] - reference["expectation"]).isel(n_particles=-1) ** 2).mean()) ** 0.5
    reference["expectation"] += 0.2 * rms
    assert outcome(rates(runs, reference)) == ("inconclusive", "bias")
    reference["error_bound"] += 0.3 * rms
    assert outcome(rates(runs, reference)) == ("confirmed", "within_band")


def test_a_wrong_reference_is_not_taken_for_a_biased_filter(synthetic):
    runs, reference = synthetic()
    reference["expectation"] += 0.1
    reference["error_bound"] += 0.1
    rate = rates(runs, reference)
    assert outcome(rate) == ("inconclusive", "reference_error")
    assert np.isnan(rate["bias_floor"])


@pytest.mark.parametrize(
    ("continuous", "options", "cause"),
    [
        (False, {}, "a bias that does not fall with N"),
        (True, {"alpha": "1/sqrt(n)"}, "the time step's bias"),
        (True, {"alpha": 0.5}, "the fixed alpha"),
    ],
)
def test_a_floor_is_measured_and_its_cause_named(synthetic, continuous, options, cause):
    study = synthetic(
        lambda noise, n: noise / n**0.5 + 0.1, options={"plain": options}, continuous=continuous
    )
    rate = rates(*study)
    assert outcome(rate) == ("slower", "bias")
    assert rate["sup_reason_code"] == "bias"
    assert rate["bias_floor"] == pytest.approx(0.1, abs=4 / 128 / np.sqrt(200 * 20))
    assert cause in rate["reason"].item()


def test_the_bias_of_jitter_is_no_floor_and_leaves_no_rate(synthetic):
    study = synthetic(lambda noise, n: noise / n**0.5 + 0.3 / n**0.2, options={"plain": {"jitter": 1}})
    rate = rates(*study)
    assert outcome(rate) == ("slower", "slow_bias")
    assert np.isnan(rate["bias_floor"])
    assert "The jitter leaves a bias that falls more slowly" in rate["reason"].item()


def test_the_bias_of_order_one_over_n_is_no_floor(synthetic):
    rate = rates(*synthetic(lambda noise, n: noise / np.sqrt(n) + 5 / n, ladder=[64, 128, 256]))
    assert rate["reason_code"] != "bias"
    assert np.isnan(rate["bias_floor"])


@pytest.mark.parametrize(("believed", "verdict"), [(1.001, "inconclusive"), (1, "confirmed")])
def test_wrong_parameters_are_never_confirmed_even_if_the_bias_is_hidden(synthetic, believed, verdict):
    rate = rates(*synthetic(options={"plain": {"parameters": {"process_covariance": believed}}}))
    assert rate["verdict"] == verdict
    assert ("bias" in rate["reason"].item()) == (verdict != "confirmed")


@pytest.mark.parametrize(
    ("errors", "code"),
    [
        (lambda noise, n: 0 * noise, "no_error"),
        (lambda noise, n: 1e-15 * noise, "no_error"),
        (lambda noise, n: 1e200 * noise, "not_finite"),
        (lambda noise, n: np.where(noise > 3, np.nan, noise), "not_finite"),
        (lambda noise, n: np.where(noise > 3, np.inf, noise), "not_finite"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_errors_that_are_zero_or_not_finite_have_no_slope(synthetic, errors, code):
    summary = summarise(*synthetic(errors), orders=2)
    assert outcome(summary) == ("inconclusive", code)
    assert summary["slope"].isnull().all()
