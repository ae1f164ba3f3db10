import html
import re

from pfcore.report.answer import answer
from pfcore.report.console import closing_text, notebook_view, recap
from pfcore.report.doubts import doubts


def test_it_gives_slopes_verdicts_interventions_and_the_place(mixed):
    text = closing_text(mixed, "out/my study")
    slope = re.search(r"plain +E\|error\|\^4 +(\S+) \(\S+ to \S+\) +-2 +confirmed", text)[1]
    assert float(slope) == round(mixed["slope"].sel(filter="plain", order=4).item(), 2)
    assert re.search(r"half +64 +2 +10", text)
    assert text.index("Warning: In 7 of 3000 runs") < text.index("N (95% interval)")
    assert text.endswith("out/my study/report.html")
    assert text.isascii()


def test_names_stay_as_typed(hostile):
    text = closing_text(hostile, "out")
    assert all(name in text for name in hostile["filter"].values)


def test_a_notebook_shows_the_answer_then_the_warnings_then_the_targets(hostile):
    view = notebook_view(hostile, "out")
    parts = [html.escape(answer(hostile)), html.escape(doubts(hostile)[0]), "N (95% interval)", "<details>"]
    assert sorted(parts, key=view.index) == parts and "<script" not in view


def test_a_run_of_several_studies_ends_on_the_earlier_answers(two, joint):
    text = recap([two, joint, two])
    assert text.count("The result of") == text.count("The theory's rate is confirmed") == 2
    assert recap([two]) == ""
