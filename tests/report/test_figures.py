"""What the figures draw, read back from their lines."""

import numpy as np
import pytest

from pfcore.analysis.sweeps import join_summaries
from pfcore.report.sheet import house_style
from pfcore.report.writing import STUDY_FIGURES, SWEEP_FIGURES, draw
from tests.report.conftest import asking, root_n


@pytest.fixture(autouse=True)
def styled():
    with house_style():
        yield


def lines(panel, **style):
    return [
        line.get_xydata().T
        for line in panel.lines
        if all(getattr(line, f"get_{name}")() == value for name, value in style.items())
    ]


def test_rates_show_the_moments_the_window_and_the_predicted_line(mixed):
    fourth = draw(mixed, "rates").panels[1]
    assert (fourth.get_xscale(), fourth.get_yscale(), fourth.get_ylabel()) == ("log", "log", "E|error|⁴")
    ((ladder, predicted),) = lines(fourth, linestyle="--")
    np.testing.assert_allclose(predicted, 3 / ladder**2)
    wrong = mixed.sel(record=0, filter="wrong", order=4, functional="x")
    hollow, filled = lines(fourth, marker="^")
    np.testing.assert_array_equal(hollow[1], wrong["error_moment"])
    assert ladder[0] < filled[0][0] == wrong["window_start"]


def test_a_bar_spans_the_95_percent_interval(mixed):
    _, (_, bars), *_ = lines(draw(mixed, "constants").panels[0])
    # N error^2 is chi-square on one degree, with variance 2, and there are 200 runs of 10 steps.
    half_widths = np.log(bars[1::3] / bars[0::3]) / 2
    np.testing.assert_allclose(half_widths, 1.96 * np.sqrt(2 / 2000), rtol=4 / np.sqrt(2 * 200))


def test_interventions_show_only_filters_with_a_threshold(mixed):
    steps, redraws = draw(mixed, "interventions").panels
    assert lines(steps, marker="s")[0][1].tolist() == [2, 0, 0, 0, 0]
    assert lines(redraws, marker="s")[0][1][0] == 10
    assert not lines(steps, marker="o")


def test_comparisons_and_cost(mixed):
    np.testing.assert_allclose(lines(draw(mixed, "comparisons").panels[1], marker="s")[0][1], 0.5**4)
    seconds, _ = lines(draw(mixed, "cost").panels[0], marker="o")[0]
    np.testing.assert_allclose(seconds, 1e-6 * mixed["n_particles"])


def test_a_long_series_is_drawn_as_means_that_keep_its_level(summary_of):
    summary = summary_of(root_n(3), steps=2001, ladder=(64,), replications=20)
    (times, measured), (_, predicted) = lines(draw(summary, "error_by_time").panels[0])
    assert len(times) <= 500 and (predicted == pytest.approx(1))
    assert measured.mean() == pytest.approx(9, rel=4 * np.sqrt(2 / (20 * 2001)))


def test_every_figure_counts_the_collapsed_runs(mixed):
    sheets = {name: sheet for name in STUDY_FIGURES if (sheet := draw(mixed, name))}
    assert set(STUDY_FIGURES) - set(sheets) == {
        "records",
        "relative_error",
        "likelihood",
        "losses",
        "error",
        "divergence",
        "surprise",
    }
    assert all('"wrong" leave out 7 of 200 runs' in sheet.note for sheet in sheets.values())


def test_every_error_against_an_unreliable_pool_is_stamped(unreliable):
    sheets = {name: sheet for name in STUDY_FIGURES if (sheet := draw(unreliable, name))}
    assert {"rates", "error_by_time", "cost", "surprise"} <= set(sheets)
    for name in sheets.keys() - {"surprise"}:
        assert all(panel.texts[0].get_text() == "unreliable reference" for panel in sheets[name].panels)


def test_the_main_figure_marks_the_count_on_the_target(two):
    (panel,) = draw(asking(two, goal="error"), "error").panels
    ((count, level),) = lines(panel, marker="*")
    assert (count, level) == (two["particles_needed"].sel(filter="half").item(), 0.02)


def test_the_costly_observation_is_drawn_by_its_date(two):
    (panel,) = draw(two, "observations").panels
    assert panel.lines[0].get_ydata()[-2] == pytest.approx(55)
    assert all("Jan" in label.get_text() for label in panel.get_xticklabels())


def test_losses_are_drawn_against_n_along_the_record_and_in_the_moments(risky):
    against_n, along, *_ = draw(risky, "losses").panels
    np.testing.assert_allclose(lines(against_n, marker="o")[0][1], 1e-3 / risky["n_particles"])
    times, risks = along.lines[0].get_data()
    assert times[np.nanargmax(risks)] == 7
    ((_, whole),) = lines(draw(risky, "rates").panels[0], marker="x")
    np.testing.assert_allclose(whole, 2 * risky["error_moment"].squeeze())


def test_the_true_error_is_drawn_with_the_bound(truth):
    ((_, bound),) = lines(draw(truth, "error_by_time").panels[0], linestyle="--")
    np.testing.assert_array_equal(bound, truth["cramer_rao_bound"].squeeze())


def test_no_slope_is_predicted_for_a_block_filter(block):
    panel = draw(block.sel(filter=["block"]), "rates").panels[0]
    assert not lines(panel, linestyle=":") and "theory" not in panel.get_title()
    plain, blocked = draw(join_summaries("sd", [1, 2], [block, block]), "sweep_rates").panels
    assert lines(plain, linestyle=":") and not lines(blocked, linestyle=":")


def test_a_diffusion_gets_the_relative_error_and_the_supremum(summary_of):
    summary = summary_of(root_n(0, bias=0.1), continuous=True, replications=20)
    np.testing.assert_allclose(lines(draw(summary, "relative_error").panels[0], marker="o")[0][1], 0.1 / 2)
    assert draw(summary, "rates").panels[-1].get_ylabel() == "E sup|error|"


def test_a_sweep_takes_each_value_at_its_own_largest_n(joint):
    values, errors = lines(draw(joint, "sweep").panels[0], marker="o")[0]
    assert values.tolist() == [1, 2]
    np.testing.assert_allclose(errors, [np.sqrt(1 / 256), np.sqrt(2 * 4 / 1024)], rtol=4 / np.sqrt(2 * 2000))


def test_a_sweep_may_have_text_values_and_other_filters_for_each(summary_of):
    parts = [summary_of({name: root_n()}, ladder=(4, 16, 64), moments=[2], continuous=True) for name in "ab"]
    joint = join_summaries("filters", ["$a_b^$", {"b": {}}], parts)
    sheets = {name: draw(joint, name) for name in SWEEP_FIGURES}
    assert [label.get_text() for label in sheets["sweep"].panels[0].get_xticklabels()] == [
        "$a_b^$",
        '{"b": {}}',
    ]
    assert [len(lines(panel, linestyle="-")) for panel in sheets["sweep_rates"].panels] == [2, 2]
    assert sheets["sweep"].render().png.startswith(b"\x89PNG")


def test_names_stay_text_and_the_legend_fits(hostile):
    sheet = draw(hostile, "rates")
    sheet.render()  # as mathtext, $a_b^$ would raise
    (legend,) = sheet.figure.legends
    assert [text.get_text() for text in legend.get_texts()][:5] == hostile["filter"].values.tolist()
    sheet.figure.draw_without_rendering()
    box = legend.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= sheet.figure.bbox.x1
    assert box.y0 >= sheet.panels[0].title.get_window_extent().y1
