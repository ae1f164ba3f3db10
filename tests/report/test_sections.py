"""The sections below the answer, on errors whose law is known."""

import re
import shutil

import numpy as np
import pytest

import pfcore
from pfcore.report.answer import answer
from pfcore.report.console import closing_text
from pfcore.report.doubts import checks, doubts
from pfcore.report.sections import sections
from pfcore.report.selection import prepared
from pfcore.theory import Theory
from tests.report.conftest import algorithms, asking, flat, root_n
from tests.workflow.test_stored_format import STORED

KINDS = ["two", "mixed", "hostile", "joint", "unreliable", "block", "risky", "truth", "region"]
# A date is one number. Digits within a name, such as H0, x[1] or "f2", are none.
NUMBER = re.compile(r"\d{4}-\d\d-\d\d|(?<![\w\[.<])\d+(?:\.\d+)?(?:e-?\d+)?", re.ASCII)


def numbers_in(sentence):
    return NUMBER.findall(re.sub(r'"[^" ]*"', "", sentence))


def sentences_of(text):
    return re.split(r"(?<=\.) ", text)


def said(summary):
    return {section.title: section for section in sections(prepared(summary))}


def test_numbers_are_counted_as_a_reader_would():
    sentence = 'With "f2", H0 of x[1] fails on 2020-01-10 at N = 64: -1.5e-3 ± 0.2, or 5% of E|error|⁴.'
    assert numbers_in(sentence) == ["2020-01-10", "64", "1.5e-3", "0.2", "5"]


@pytest.mark.parametrize("kind", KINDS)
def test_no_sentence_has_more_than_three_numbers(kind, request):
    given = request.getfixturevalue(kind)
    for goal in ("rate", "error", "likelihood") if kind in ("two", "mixed", "joint") else [None]:
        summary = prepared(asking(given, goal=goal) if goal else given)
        for section in sections(summary):
            assert len(sentences_of(section.sentence)) == 1 and len(numbers_in(section.sentence)) <= 3, (
                section
            )
            assert (section.figure or section.table) and not re.search(r"n/a|\bnan\b", section.sentence)
        assert 1 <= len(sentences_of(answer(summary))) <= 2
        # Here the ends of an interval belong to the number before them.
        for text in (answer(summary), *doubts(summary), *checks(summary)):
            for sentence in sentences_of(re.sub(r"\((\S+ to|at least) \S+\)", "", text)):
                assert len(numbers_in(sentence)) <= 3, sentence


@pytest.mark.parametrize("kind", KINDS)
def test_the_terminal_has_the_order_of_the_page(kind, request, read_page):
    summary = prepared(given := request.getfixturevalue(kind))
    texts = [answer(summary), *doubts(summary), *(section.sentence for section in sections(summary))]
    for shown in (closing_text(summary, "out"), read_page(given).text):
        place, shown = 0, " ".join(re.findall(r"[a-z]{5,}", shown))
        for text in texts:
            place = shown.index(" ".join(re.findall(r"[a-z]{5,}", text)), place) + 1


def test_checks_that_pass_are_no_sections(summary_of):
    summary = prepared(summary_of())
    assert not {"Lost tracks", "Interventions", "Paired comparisons", "Across records", "Bias"} & set(
        said(summary)
    )
    text = " ".join(checks(summary))
    assert "No run lost the track" in text and "No lasting bias" in text and "rarer than 1 run in 67" in text
    assert "N E|error|² should tend to 1, and is measured as" in said(summary)["The constant"].sentence


def test_the_likelihood_its_costliest_observation_and_the_acceptance_rate(two):
    found = said(two)
    assert "log-likelihood is -10.00" in found["The log-likelihood"].sentence
    assert "at 2020-01-10 costs the most: 55% of" in found["Costly observations"].sentence
    count, rate = re.search(r"N = (\d+),.* accepts (\d+)%", found["Particle MCMC"].sentence).groups()
    stored = two["pseudo_marginal_acceptance"].sel(filter="half", n_particles=int(count)).item()
    assert int(rate) == round(100 * stored)


def test_without_a_prediction_the_costs_come_from_the_effective_sample_size(summary_of):
    def edit(runs, _):
        runs["ess"].loc[{"time": 4}] /= 6  # 1/ESS - 1/N is then 11/N, and 1/N at the nine other times

    assert "at t = 4 costs the most: 55%" in said(summary_of(edit=edit))["Costly observations"].sentence


def test_comparisons_say_which_way_and_at_which_n(mixed):
    found = said(mixed)
    assert found["Paired comparisons"].sentence.count('"half" has 0.25 times the E|error|² of "plain"')
    half, wrong = found["Paired comparisons"].table.rows
    assert "lower at N = 64 to 16384" in half and "higher at N = 64 to 16384" in wrong
    assert re.search(
        r'"plain" takes (4|3.9|4.1) times as long as "half"', found["Error for the CPU time"].sentence
    )
    assert "most at N = 64, in 2 steps of a run, with 10 redraws" in found["Interventions"].sentence


def test_a_filters_own_model_is_named_where_it_is_compared(two):
    summary = asking(two, filters={"plain": {}, "half": {"model": {"name": "other.py"}}})
    assert said(summary)["Paired comparisons"].table.rows[0][0] == "half (model other.py)"


def test_lost_tracks_are_not_called_a_failure_of_the_theory(summary_of):
    def losing(noise, n):
        errors = noise / np.sqrt(n)
        errors[: 40 if n < 256 else 30] = 10  # ten posterior sd
        return errors

    summary = summary_of(losing, ladder=(32, 64, 128, 256))
    assert answer(summary).startswith("The rate of convergence is still open: tracks are still being lost.")
    assert "still loses the track of x in 15% of runs" in " ".join(doubts(summary))
    assert [row[1] for row in said(summary)["Lost tracks"].table.rows] == ["20%", "20%", "20%", "15%"]


def test_a_rare_loss_has_its_probability_and_its_time(risky):
    section = said(risky)["Lost tracks"]
    assert section.sentence.endswith("a probability of 6.1e-8, most likely at t = 7.")
    assert section.table.rows[0][-1] == "50%"
    assert "could have escaped" not in " ".join(checks(prepared(risky)))


def test_a_bias_that_falls_with_n_is_not_called_lasting(summary_of):
    summary = summary_of(lambda noise, n: (noise + 1) / np.sqrt(n))
    share = int(re.search(r"a bias makes (\d+)%", said(summary)["Bias"].sentence)[1])
    assert share == pytest.approx(50, abs=5.5)  # four standard errors
    assert doubts(summary) == []


def test_conditions_name_the_time_and_record_that_break_them(summary_of):
    def edit(_, reference):
        reference["log_predictive"].loc[{"record": 1, "time": 7}] = np.log(2e-5)
        reference["h1_holds"], reference["h1_time"] = ("record", [1, 1]), ("record", [0, 0])
        reference["h2_holds"] = ("record", "functional"), [[0], [1]]
        reference["h2_time"] = ("record", "functional"), [[3], [0]]

    options = {"high": {"threshold": 1e-4}, "low": {"threshold": 1e-5}}
    summary = prepared(summary_of(dict.fromkeys(options, root_n()), options=options, records=2, edit=edit))
    text = " ".join(checks(summary))
    assert "any threshold below 2e-5" in text and "H1 (bounded densities) holds" in text
    assert "fails for x, first at t = 3 of record 0" in text
    assert doubts(summary)[0].startswith('H0 fails for "high", first at t = 7 of record 1')
    assert said(summary)["Across records"].sentence.startswith("Over 2 records the slope runs from")


def test_what_is_marginalised_or_could_be_is_named(block):
    assert "in ve and vn, given any other" in (text := said(block)["The model's structure"].sentence)
    assert "marginalise: auto" in text
    done = asking(block, algorithms=algorithms(plain=Theory(), block=Theory(marginalised=("ve",))))
    assert said(done)["The model's structure"].sentence.startswith('"block" marginalises ve:')


def test_errors_from_the_true_state_stand_beside_the_bound(truth):
    found, top = said(truth), truth.isel(filter=0, n_particles=-1, functional=0)
    _, error, bound = map(float, numbers_in(found["The error along the record"].sentence))
    assert error == pytest.approx(top["true_rms_error"].item(), rel=0.005)
    assert bound == pytest.approx(np.sqrt((top["cramer_rao_bound"] ** 2).mean().item()), rel=0.005)
    assert "within 5% of its limit needs" in answer(truth) and "true state" in answer(truth)
    assert {"Runs that diverge", "The gain from more particles", "Paired comparisons"} <= set(found)


def test_a_sweep_gives_each_value_at_its_own_largest_n(joint):
    rows = said(joint)["Each value"].table.rows
    errors = [float(row[-1].split()[0]) for row in rows if "plain" in row]
    np.testing.assert_allclose(errors, [np.sqrt(1 / 256), np.sqrt(2 * 4 / 1024)], rtol=4 / np.sqrt(2 * 2000))


def test_each_point_has_its_parameters_and_its_count(region):
    rows = said(region)["Each point"].table.rows
    assert [row[1] for row in rows] == [f"observation_covariance = {value}" for value in (1, 2, 0.7)]
    for row, count in zip(rows, region["particles_for_likelihood"].values[..., 0].flat, strict=True):
        assert f"{count:.0f}" in row[2]


@pytest.mark.parametrize(
    ("archive", "name"),
    [("format_1.zip", ""), ("second/results.tar.xz", "tank"), ("second/results.tar.xz", "arrays")],
)
def test_the_summaries_of_both_releases_have_a_report(tmp_path, read_page, archive, name):
    shutil.unpack_archive(STORED / archive, tmp_path, **{"filter": "data"} if name else {})
    results = pfcore.open_results(tmp_path / name)
    summary = prepared(results["summary"].to_dataset())
    assert re.match("The rate of convergence .*is still open", answer(summary))
    assert answer(summary) in read_page(summary).text and answer(summary) in flat(
        closing_text(summary, "out")
    )
    assert not [section for section in sections(summary) if "n/a" in section.sentence]
    assert results._repr_html_().startswith("<p><strong>The rate of convergence")
