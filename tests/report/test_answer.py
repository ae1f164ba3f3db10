"""The opening of a report: the answer, the table of targets, the advice and the warnings."""

import re

import numpy as np
import pytest
import xarray as xr

from pfcore.analysis import summarise
from pfcore.analysis.sweeps import join_summaries
from pfcore.inputs.durations import read_budget
from pfcore.report.answer import advice, answer, target_table
from pfcore.report.console import closing_text
from pfcore.report.doubts import doubts
from pfcore.report.selection import prepared
from pfcore.theory import Theory
from tests.report.conftest import algorithms, asking, flat, root_n


def interval(text):
    return tuple(map(int, re.search(r"(\d+) \((\d+) to (\d+)\)", text).groups()))


def test_a_rate_study_answers_with_the_verdict_and_the_quickest_filters_count(two):
    rate, count = re.split(r"(?<=\.) ", answer(two))
    assert rate.startswith('The theory\'s rate is confirmed for "plain" and "half"')
    assert count.startswith('With "half", the quickest filter, an RMS error of 0.02 in x needs N =')
    value, low, high = interval(count)
    assert low < value < high and value == pytest.approx(625, rel=4 * np.sqrt(2 / 2000))
    assert advice(prepared(two)) == ("", "") and doubts(two) == []


def test_the_table_gives_each_target_its_count_and_the_time_of_a_run(two):
    rows = {(target, name): rest for target, name, *rest in target_table(prepared(two)).rows}
    for name, needed in (("half", 625), ("plain", 2500)):
        count, time = rows["RMS error of 0.02 in x", name]
        assert interval(count)[0] == pytest.approx(needed, rel=4 * np.sqrt(2 / 2000))
        assert float(time.removesuffix(" ms")) == pytest.approx(interval(count)[0] / 1000, rel=0.05)
    assert interval(rows["log-likelihood variance of 1", "half"][0])[0] == pytest.approx(500, rel=0.3)


@pytest.mark.parametrize(
    ("goal", "asked", "other"),
    [("error", "RMS error", "log-likelihood"), ("likelihood", "log-likelihood", "RMS")],
)
def test_only_the_question_asked_is_answered_and_advised_on(two, goal, asked, other):
    summary = prepared(asking(two.assign(verdict=xr.full_like(two["verdict"], "inconclusive")), goal=goal))
    opening = f"{answer(summary)} {target_table(summary)} {advice(summary)}"
    assert asked in answer(summary) and other not in opening and "rate" not in opening
    assert "slope" not in closing_text(summary, "out")


def test_a_target_beyond_the_ladder_asks_for_larger_counts(summary_of):
    summary = prepared(summary_of(ladder=(4, 8), goal="error", target_errors=[0.01]))
    assert answer(summary).endswith("needs more than N = 8.")
    assert "add larger particle counts" in advice(summary).sentence


def test_an_open_verdict_ends_on_the_design_that_settles_it(summary_of):
    summary = prepared(summary_of(ladder=(64, 128, 256), replications=30, steps=2, moments=[4]))
    ladder = summary["advised_particles"].values.ravel().astype(int).tolist()
    count = int(summary["advised_replications"].item())
    sentence, keys = advice(summary)
    assert keys == f"particles: {ladder}\nreplications: {count}\n"
    budget = re.search(r"budget of roughly (\S+)", sentence)[1]
    assert 1 <= read_budget(budget) / (1e-6 * count * sum(ladder)) <= 1.1  # rounded up to two digits
    assert "budget" not in advice(summary.assign(cpu_seconds=np.nan * summary["cpu_seconds"])).sentence


def test_a_table_of_points_opens_with_the_count_that_serves_most(region):
    assert "variance of 1 at 90% of the table's rows needs" in answer(region)
    assert interval(answer(region))[0] == region["serving_particles_for_likelihood"].values.flat[0]


def test_a_sweep_opens_with_its_hardest_value(summary_of):
    parts = [summary_of(root_n(scale), goal="error", target_errors=[0.05]) for scale in (1, 3, 2)]
    text = answer(join_summaries("model.parameters.sd", [1, 3, 2], parts))
    assert text.startswith("At sd = 3, the hardest value")
    assert interval(text)[0] == pytest.approx(3600, rel=4 * np.sqrt(2 / 2000))


def test_a_target_for_the_risk_of_a_loss_is_part_of_the_answer(risky):
    assert answer(risky).endswith("A risk of 1e-6 that the error in x passes 5 needs N = 1000 (900 to 1100).")


def test_a_study_without_verdicts_shows_errors_and_its_design(summary_of, read_page):
    design = {"keys": {"particles": [4, 8], "replications": 200}, "note": "A pilot chose <this>."}
    summary = summary_of(ladder=(4, 8), verdicts=False, options={"plain": {"threshold": 0.01}}, design=design)
    text, page = closing_text(summary, "out"), read_page(summary).text
    assert re.search(r"\n  4 +0\.[45]", text) and "no interventions" in text
    assert "inconclusive" not in text + page
    for shown in (flat(text), page):
        assert (
            "A pilot chose <this>. These keys repeat the design: particles: [4, 8] replications: 200" in shown
        )


def test_notices_and_a_design_that_falls_short_are_warnings_once(two, read_page):
    summary = asking(
        two, notices=["The budget has no effect."], design={"note": "Too dear.", "settles": False}
    )
    for text in (flat(closing_text(summary, "out")), read_page(summary).text):
        assert text.count("The budget has no effect.") == text.count("Too dear.") == 1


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
    assert 'theory expects are confirmed for "plain" and "quasi".' in answer(summary)
    assert "faster than the Monte Carlo rate" in answer(summary.sel(filter=["quasi"]))
    assert "inconclusive" not in closing_text(summary, "out")
    text = read_page(summary).text
    assert 'With "plain", an error below that of "ekf" needs N' in text and "ran on the numpy backend" in text


def test_a_block_filter_is_called_biased_and_is_promised_no_rate(block):
    assert 'confirmed for "plain":' in answer(block)
    assert {row[1] for row in target_table(prepared(block)).rows} == {"plain", "block"}
    (doubt,) = doubts(block)
    assert doubt.startswith('"block" does not tend to the exact filter, because of treating the blocks')
    assert "likelihood estimate is biased" in doubt
    assert not re.search(r"\n  block .*confirmed", closing_text(block, "out"))
    assert "gives no filter of this study a rate" in answer(block.sel(filter=["block"]))
    assert "is biased" in answer(asking(block.sel(filter=["block"]), goal="likelihood"))


def test_nothing_is_claimed_against_an_unreliable_pool(unreliable, read_page):
    assert answer(unreliable).startswith("This study gives no verdict and no N")
    page = read_page(unreliable).text
    for text in (flat(closing_text(unreliable, "out")), page.partition("Tables")[0]):
        assert text.count("Its runs disagree") == 1
        assert not re.search("confirmed|needs|RMS error|slope|lost the track", text)
    assert "reference filter functional N RMS error" in page and "unreliable plain x 64" in page


def test_a_count_that_an_older_release_took_from_a_wrong_pool_is_withheld(two):
    old = two.drop_vars(["reference_reliable", "reference_doubt"]).copy(deep=True)
    old["reference_pooled"][:], old["reference_log_likelihood_error_bound"][:] = 1, np.inf
    assert "no verdict and no N" in answer(old) and target_table(prepared(old)) is None


def test_without_a_reference_the_report_says_that_it_cannot_see_bias(synthetic):
    runs, reference = synthetic(root_n(bias=1), moments=[2])
    summary = summarise(runs, xr.Dataset(coords=reference.coords, attrs={"method": "none"}))
    assert "the spread of the estimates falls" in answer(summary)
    assert "cannot see bias" in doubts(summary)[0]


def test_collapses_come_first_and_a_lasting_bias_has_its_cause(mixed):
    collapse, bias = doubts(mixed)
    assert collapse.startswith("In 7 of 3000 runs") and '"wrong" leave out 7 of 200 runs' in collapse
    assert bias.startswith('"wrong" has a bias in x that more particles do not remove: 0.25 RMS')
    assert "process_covariance" in bias


def test_a_diffusion_tells_the_time_step_from_a_fixed_alpha(summary_of):
    errors = {"fine": root_n(), "coarse": root_n(bias=0.1), "wide": root_n(bias=0.5)}
    summary = summary_of(errors, options={"wide": {"alpha": 0.5}}, continuous=True)
    coarse, wide = doubts(summary)
    assert "5% of the exact value" in coarse and "time step's bias" in coarse and "alpha" not in coarse
    assert "fixed alpha" in wide
    assert re.search(r"fine +E sup\|error\| +-0.5", closing_text(summary, "out"))


def test_a_coarse_reference_is_named(summary_of):
    def edit(_, reference):
        reference["error_bound"][:] = 0.008  # a third of the RMS error at N = 1736

    assert doubts(summary_of(edit=edit))[0].startswith("From N = 4096 up, the measured error may be")


def test_what_no_ladder_mends_is_a_warning(summary_of, read_page):
    def edit(_, reference):
        heavy = xr.where(reference["time"] == 5, 1.5, np.inf * reference["expectation"])
        reference["posterior_tail_index"] = reference["error_tail_index"] = heavy.transpose("record", ...)
        reference["weight_tail_index"] = reference["error_tail_index"].isel(functional=0, drop=True)
        reference["pooled"] = "record", [True]

    text = read_page(summary_of(edit=edit)).text
    assert 'weights of "plain" have infinite variance at t = 5' in text
    assert "x has no standard deviation at t = 5" in text
    assert "H0, checked approximately" in text
    assert "should tend to" not in text and "needs N" not in text


def test_a_sweep_gives_a_doubt_once_however_many_values_share_it(unreliable, summary_of):
    joint = join_summaries("sd", range(31), [summary_of(moments=[2]), *[unreliable] * 30])
    (doubt,) = doubts(joint)
    assert doubt.endswith("This is at sd = 1. A doubt of this kind also holds at sd = 2, 3 and 27 more.")
    assert answer(joint).startswith("The theory's rate is confirmed in 1 of 31 cases")
