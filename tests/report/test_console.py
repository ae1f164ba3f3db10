import re

from pfcore.report.console import closing_text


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
