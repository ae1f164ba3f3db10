"""The shipped studies, and the study file that a report gives back."""

import re
import shutil
from pathlib import Path

import pytest

from pfcore.report.writing import study_file
from pfcore.study.loading import load_study

ROOT = Path(__file__).parents[2]
SHIPPED = sorted(path.stem for path in ROOT.glob("config/studies/*.yaml"))


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    root = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "data", root / "data")
    return shutil.copytree(ROOT / "config/studies", root / "config/studies")


@pytest.mark.parametrize("name", SHIPPED)
def test_the_study_file_in_a_report_is_the_same_study(studies, name):
    if name == "particles_library":
        pytest.importorskip("particles", reason="loading a study runs its filter once")
    original = load_study(studies / f"{name}.yaml")
    (studies / "study.yaml").write_text(study_file(original.resolved()), encoding="utf-8")
    again = load_study(studies / "study.yaml")
    assert again.resolved() == original.resolved()
    assert [part.identity for part in again.substudies()] == [part.identity for part in original.substudies()]


def test_names_that_look_like_yaml_survive_the_study_file(tmp_path):
    names = ["=1+1", "<script>x</script>", "$a_b^$", "1e-4", "no", "a: #b"]
    keys = {"model": "growth", "records": {"simulate": 1, "steps": 2}, "particles": [4], "replications": 1}
    study = load_study(keys | {"filters": {name: {"threshold": 1e-7} for name in names}})
    (tmp_path / "study.yaml").write_text(study_file(study.resolved()), encoding="utf-8")
    assert load_study(tmp_path / "study.yaml").filters == study.filters


def test_the_findings_cover_every_study_and_show_every_figure():
    text = (ROOT / "docs/findings.md").read_text(encoding="utf-8")
    assert [name for name in SHIPPED if f"`{name}`" not in text] == []
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    shown = set(re.findall(r"\]\(figures/(.+?)\)", pages))
    assert shown == {path.name for path in ROOT.glob("docs/figures/*")}
