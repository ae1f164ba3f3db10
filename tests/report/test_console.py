import re

from pfcore.report.console import closing_text, recap


def test_it_gives_slopes_verdicts_interventions_and_the_place(mixed):
    text = closing_text(mixed, "out/my study")
    slope = re.search(r"plain +x +E\|error\|\^4 +(\S+) \(\S+ to \S+\) +-2 +\d+ +confirmed", text)[1]
    assert float(slope) == round(mixed["slope"].sel(filter="plain", order=4).item(), 2)
    assert re.search(r"half +64 +2 \(0\) +10 \(0\)", text)
    assert "process_covariance" in text
    assert '"wrong" 7 of 200 at N = 64' in text
    assert text.endswith("out/my study/report.html")
    assert text.isascii()


def test_a_sweep_gives_each_value(joint):
    text = closing_text(joint, "out")
    assert re.findall(r"dimension = (\d)", text) == ["1", "2"]
    assert "n/a" not in text


def test_names_stay_as_typed(hostile):
    text = closing_text(hostile, "out")
    assert all(name in text for name in hostile["filter"].values)


def test_a_run_of_several_studies_ends_on_the_earlier_rates(summary_of, joint):
    rates, counts = summary_of(), summary_of(ladder=(4, 8), verdicts=False)
    text = recap([rates, joint, counts, counts])
    assert text.count("The result of") == 1
    assert "The theory's rate is confirmed" in text
    assert re.search(r"E\|error\|\^4 .* confirmed$", text)
    assert recap([rates]) == recap([counts, rates]) == ""


def test_a_study_without_verdicts_names_a_count_only_for_its_own_target(summary_of):
    assert "needs" not in closing_text(summary_of(verdicts=False), "out")
    assert "needs" in closing_text(summary_of(verdicts=False, target_errors=[0.05]), "out")
