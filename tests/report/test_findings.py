"""The sentences of the report, on errors whose law is known."""

import re

import numpy as np
import pytest

from pfcore.report.findings.topics import study_topics, sweep_topics
from pfcore.report.findings.verdicts import headline
from tests.report.conftest import root_n


def said(summary):
    return {topic.title: " ".join(topic.paragraphs) for topic in study_topics(summary)}


@pytest.fixture(scope="module")
def topics(mixed):
    return said(mixed)


def test_a_sound_filter_is_confirmed_with_nothing_to_warn_of(summary_of):
    summary = summary_of()
    assert headline(summary).endswith('confirmed for E|error|² and E|error|⁴, with "plain".')
    topics = said(summary)
    assert not {"Reasons for doubt", "Interventions", "Paired comparisons", "Across records"} & set(topics)
    assert "no track is lost" in topics["Lost tracks"]
    assert topics["Bias and Monte Carlo error"].startswith("No lasting bias")
    assert "N² E|error|⁴ should tend to 3." in topics["The predicted constant"]


def test_a_wrong_filter_has_its_bias_named(mixed, topics):
    assert "confirmed in 4 of 6 cases. 2 are slower: there is a bias" in headline(mixed)
    assert '"wrong", for x: confirmed' not in topics["Convergence rates"]
    assert (
        '"wrong" has a bias in x that more particles do not remove: 0.25 RMS' in topics["Reasons for doubt"]
    )
    assert "process_covariance" in topics["Reasons for doubt"]


def test_collapsed_runs_come_first(topics):
    title, text = next(iter(topics.items()))
    assert title == "Reasons for doubt"
    assert "In 7 of 3000 runs" in text and '"wrong" 7 of 200 at N = 64' in text


def test_particles_needed_follow_the_law(topics):
    pattern = (
        r'"plain", an RMS error in x of 0.05 needs N = \d+ \((\d+) to (\d+)\); 0.001 [^"]*by extrapolation'
    )
    low, high = map(int, re.search(pattern, topics["Particles needed"]).groups())
    assert abs(1 / 0.05**2 - (low + high) / 2) < high - low  # four standard errors
    assert '"wrong", an RMS error in x of 0.05 is out of reach' in topics["Particles needed"]


def test_comparisons_say_which_way_and_at_which_n(topics):
    text = topics["Paired comparisons"]
    assert re.search(
        r'"half" against "plain": E\|error\|² of x is lower at N = 64 to 16384, [^(]* 0.25 \(', text
    )
    assert '"wrong" against "plain": E|error|² of x is higher at N = 64 to 16384' in text
    assert '"half" has the lowest mean square error' in text and '"plain" takes 4 times as long' in text


def test_interventions_are_counted_at_both_ends_of_the_ladder(topics):
    assert topics["Interventions"].startswith(
        '"half" intervenes in 2 steps of a run at N = 64 (10 redraws) and 0'
    )


def test_lost_tracks_are_not_called_a_failure_of_the_theory(summary_of):
    def losing(noise, n):
        errors = noise / np.sqrt(n)
        errors[: 40 if n < 256 else 30] = 10  # ten posterior sd
        return errors

    summary = summary_of(losing, ladder=(32, 64, 128, 256))
    assert headline(summary).endswith("in none of 2 cases. 2 are inconclusive: tracks are still being lost.")
    topics = said(summary)
    assert "20% of runs at N = 32 and 15% of runs at N = 256, the top" in topics["Lost tracks"]
    assert "most of E|error|⁴ at N = 32 to 256" in topics["Lost tracks"]
    assert "by extrapolation" not in topics.get("Particles needed", "")


def test_a_bias_that_falls_with_n_is_not_called_lasting(summary_of):
    text = said(summary_of(lambda noise, n: (noise + 1) / np.sqrt(n)))["Bias and Monte Carlo error"]
    share = int(re.search(r"not shown to last [^:]*: (\d+)% for x", text)[1])
    assert share == pytest.approx(50, abs=5.5)  # four standard errors
    assert "do not remove" not in text


def test_a_diffusion_tells_the_time_step_from_a_fixed_alpha_and_from_monte_carlo_error(summary_of):
    errors = {"fine": root_n(), "coarse": root_n(bias=0.1), "wide": root_n(bias=0.5)}
    topics = said(summary_of(errors, options={"wide": {"alpha": 0.5}}, continuous=True))
    coarse, wide = topics["Reasons for doubt"].split('"wide"')
    assert "5% of the exact value" in coarse and "time step's bias" in coarse and "alpha" not in coarse
    assert "fixed alpha" in wide
    assert '"fine"' not in coarse
    assert "E sup|error| falls with slope -0.5" in topics["Convergence rates"]
    assert "The theorem's conditions" not in topics


def test_conditions_name_the_time_and_record_that_break_them(summary_of):
    def edit(_, reference):
        reference["log_predictive"].loc[{"record": 1, "time": 7}] = np.log(2e-5)
        reference["h1_holds"], reference["h1_time"] = ("record", [1, 1]), ("record", [0, 0])
        reference["h2_holds"] = ("record", "functional"), [[0], [1]]
        reference["h2_time"] = ("record", "functional"), [[3], [0]]

    options = {"high": {"threshold": 1e-4}, "low": {"threshold": 1e-5}}
    topics = said(summary_of(dict.fromkeys(options, root_n()), options=options, records=2, edit=edit))
    text = topics["The theorem's conditions"]
    assert "any threshold γ below 2e-5" in text and 'It holds for "low".' in text
    assert 'H0 fails for "high", first at t = 7 of record 1' in topics["Reasons for doubt"]
    assert "H1, checked numerically, holds" in text and "fails for x at t = 3 of record 0" in text
    assert "confirmed on 2 of 2 records" in topics["Across records"]
    assert "the same at every N" in topics["Paired comparisons"]
    assert '"high" and "low" tie for the lowest' in topics["Paired comparisons"]


def test_a_coarse_reference_is_named(summary_of):
    def edit(_, reference):
        reference["error_bound"][:] = 0.008  # a third of the RMS error at N = 1736

    assert "matter at N = 4096 and 16384" in said(summary_of(edit=edit))["Reasons for doubt"]


def test_a_sweep_speaks_of_each_value_at_its_own_largest_n(joint):
    first, second = sweep_topics(joint)
    assert first.title == "model.parameters.dimension = 1"
    assert "At N = 256 the RMS error of x " in first.paragraphs[1]
    assert "At N = 1024 the RMS error of norm" in second.paragraphs[1]
