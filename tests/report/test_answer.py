"""The opening sentences, and what the report says where the theory does not apply."""

import re

import numpy as np
import pytest
import xarray as xr

from pfcore.analysis import summarise
from pfcore.inputs.durations import read_budget
from pfcore.report.console import closing_text
from pfcore.report.figures.catalogue import draw
from pfcore.report.figures.sheet import house_style
from pfcore.report.findings.answer import answer
from pfcore.theory import Theory
from tests.report.conftest import root_n


def algorithms(**theories):
    return {name: {"backend": "numpy", "theory": theory.as_json()} for name, theory in theories.items()}


def flat(text):
    return " ".join(text.split())


def with_likelihood(runs, reference):
    noise = np.random.default_rng(0).standard_normal(runs["status"].shape)
    runs["log_likelihood"][:] = -10 + noise * np.sqrt(500 / runs["n_particles"].values[:, None])
    reference["likelihood_constant_terms"] = ("record", "time"), [[25.0] * 9 + [275]]
    runs.coords["record_time"] = "time", np.arange("2020-01-01", "2020-01-11", dtype="M8[D]").astype("M8[s]")


@pytest.fixture(scope="module")
def two(summary_of):
    return summary_of({"plain": root_n(), "half": root_n(0.5)}, edit=with_likelihood, target_errors=[0.02])


def test_three_sentences_give_the_cheapest_filter_its_counts_the_rate_and_the_limit(two, read_page):
    counts, rate, limit = re.split(r"(?<=\.) ", answer(two))
    assert counts.startswith('With "half", which gets there in the least CPU time, an RMS error of 0.02')
    average, worst, likelihood = map(int, re.findall(r"N = (\d+)", counts))
    assert average == pytest.approx(625, rel=4 * np.sqrt(2 / 2000))
    assert worst > average
    assert likelihood == pytest.approx(500, rel=4 * np.sqrt(2 / 400))
    assert rate.startswith("The theory's rate is confirmed for every filter")
    assert "rarer than 1 run in 67" in limit
    assert flat(closing_text(two, "out")).startswith(f"Study synthetic {answer(two)}")
    assert f"Findings {answer(two)}" in read_page(two).text


def test_the_costly_observation_is_named_and_drawn_by_its_date(two, read_page):
    assert "come from 2020-01-10 (55%)" in read_page(two).text
    with house_style():
        panel = draw(two, "likelihood").panels[1]
    assert panel.lines[0].get_ydata()[-1] == 275
    assert all("Jan" in label.get_text() for label in panel.get_xticklabels())


def test_an_open_verdict_ends_on_the_design_that_settles_it(summary_of):
    summary = summary_of(ladder=(64, 128, 256), replications=30, steps=2, moments=[4])
    ladder = summary["advised_particles"].values.ravel().astype(int).tolist()
    count = int(summary["advised_replications"].item())
    keys = f"particles: {ladder} and replications: {count}"
    assert answer(summary.drop_vars("cpu_seconds")).endswith(f"{keys}.")
    said, budget = re.search(
        r"with (.*) \(those runs need a budget of roughly (\S+)", answer(summary)
    ).groups()
    assert said == keys
    assert 1 <= read_budget(budget) / (1e-6 * count * sum(ladder)) <= 1.1  # rounded up to two digits


def test_a_study_without_verdicts_shows_counts_and_errors_and_its_design(summary_of, read_page):
    design = {"keys": {"particles": [4, 8], "replications": 200}, "note": "A pilot chose <this>."}
    summary = summary_of(ladder=(4, 8), verdicts=False, options={"plain": {"threshold": 0.01}}, design=design)
    text, page = closing_text(summary, "out"), read_page(summary).text
    assert re.search(r"\n  4 +0 \(0\) +0\.[45]", text)
    assert "inconclusive" not in text + page.partition("Findings")[2].partition("How to read this")[0]
    for shown in (flat(text), page):
        assert (
            "A pilot chose <this>. These keys repeat the design: particles: [4, 8] replications: 200" in shown
        )


def test_a_baseline_is_a_level_and_a_faster_filter_is_expected(summary_of, read_page):
    errors = {"plain": root_n(), "quasi": lambda noise, n: noise / n**0.75, "ekf": root_n(0, bias=0.05)}
    theories = {
        "plain": Theory(weights="bootstrap"),
        "quasi": Theory(faster=True),
        "ekf": Theory(uses_particles=False, baseline=True),
    }
    summary = summary_of(errors, algorithms=algorithms(**theories), target_errors=[1e-4])
    beats = summary["particles_to_beat"].sel(baseline="ekf").squeeze()
    np.testing.assert_allclose(beats, [400, 64, np.nan], rtol=4 * np.sqrt(2 / 2000))
    quasi = summary.sel(filter="quasi").squeeze()
    assert quasi["particles_needed_low"] * 0.9 < 1e4 ** (4 / 3) < quasi["particles_needed_high"] * 1.1
    assert "faster than the Monte Carlo rate, as expected" in answer(summary)
    assert "inconclusive" not in closing_text(summary, "out")
    text = read_page(summary).text
    assert '"ekf" has an RMS error in x of 0.05 whatever N is. To beat that, "plain" needs N' in text
    assert "ran on the numpy backend" in text


def test_a_confirmed_rate_is_not_claimed_for_a_baseline(summary_of):
    errors = {"plain": root_n(), "half": root_n(0.5), "ekf": root_n(0, bias=0.05)}
    theories = {"plain": Theory(), "half": Theory(), "ekf": Theory(uses_particles=False, baseline=True)}
    summary = summary_of(errors, algorithms=algorithms(**theories), target_errors=[0.01])
    assert "confirmed for every filter but the baselines:" in answer(summary)
    assert "is confirmed: the slope" in answer(summary.sel(filter=["plain", "ekf"]))


def test_without_a_reference_the_report_says_that_it_cannot_see_bias(synthetic, read_page):
    runs, reference = synthetic(root_n(bias=1), moments=[2])
    summary = summarise(runs, xr.Dataset(coords=reference.coords, attrs={"method": "none"}))
    assert "cannot show a bias" in answer(summary)
    assert "cannot see bias" in read_page(summary).text


def test_what_no_ladder_mends_is_a_caution(summary_of, read_page):
    def edit(_, reference):
        heavy = xr.where(reference["time"] == 5, 1.5, np.inf * reference["expectation"]).transpose(
            "record", ...
        )
        reference["posterior_tail_index"] = reference["error_tail_index"] = heavy
        reference["weight_tail_index"] = heavy.isel(functional=0, drop=True)
        reference["pooled"] = "record", [True]

    text = read_page(summary_of(edit=edit)).text
    assert 'weights of "plain" have infinite variance at t = 5' in text
    assert "x has no standard deviation at t = 5" in text
    assert "H0, checked approximately" in text
    assert "should tend to" not in text
    assert "needs N" not in text
