"""The files of a report."""

import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest

from pfcore.report import tables
from pfcore.report.console import closing_text
from pfcore.report.sheet import house_style
from pfcore.report.writing import STUDY_FIGURES, draw, write_report, write_sweep_report
from pfcore.variables import Status
from tests.report.conftest import flat, root_n


@pytest.fixture(scope="module")
def folder(hostile, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "figures").mkdir()
    for name in ("exceedances.csv", "figures/exceedances.png", "mine.csv", "figures/mine.png"):
        (folder / name).write_text("from before")
    with mpl.rc_context({"text.usetex": True}):  # a user's own settings must not reach the figures
        write_report(hostile, folder)
    return folder


def test_each_figure_is_a_png_and_a_pdf_with_real_fonts(folder):
    for name in ("rates", "interventions", "error_by_time", "error_distribution", "cost"):
        assert (folder / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        pdf = (folder / f"figures/{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf and b"CreationDate" not in pdf


def test_only_its_own_stale_files_are_removed(folder):
    left = {path.name for path in folder.rglob("*.*") if path.read_bytes() == b"from before"}
    assert left == {"mine.csv", "mine.png"}
    assert not list(folder.rglob("*.partial"))


def test_every_table_is_written_even_without_rows(folder):
    assert (folder / "exceedances.csv").read_text().count("\n") == 1


def test_the_page_needs_no_other_file_and_keeps_names_as_text(folder, hostile, read_page):
    page = read_page((folder / "report.html").read_text(encoding="utf-8"))
    addresses = [attrs[key] for _, attrs in page.elements for key in ("src", "href") if key in attrs]
    assert all(address.startswith("data:") for address in addresses)
    shown = {attrs["data-file"] for tag, attrs in page.elements if tag == "figure"}
    assert shown == {path.stem for path in folder.glob("figures/*.pdf")}
    assert "script" not in {tag for tag, _ in page.elements}
    assert all(f'"{name}"' in page.text for name in hostile["filter"].values)


def test_a_sweep_links_to_each_value(joint, read_page, tmp_path):
    write_sweep_report(joint.isel(filter=[0], baseline=[0], time=[0], order=[0]), tmp_path, ["d=1", "d=2"])
    elements = read_page((tmp_path / "report.html").read_text(encoding="utf-8")).elements
    assert [attrs["href"] for tag, attrs in elements if tag == "a"][-2:] == [
        "./d%3D1/report.html",
        "./d%3D2/report.html",
    ]
    assert (tmp_path / "figures/sweep.pdf").exists()
    assert (tmp_path / "rates.csv").read_text().startswith("sweep,record,filter,")


def test_a_long_table_says_where_the_rest_is(summary_of, read_page):
    names = [f"x[{index}]" for index in range(20)]
    text = read_page(summary_of(functionals=names, replications=20, steps=2)).text
    assert "The first 200 of 210 rows. moments.csv" in text
    assert "sections are for the norm" in text


def _collapse_all(runs, _):
    runs["status"][:] = Status.COLLAPSED


AWKWARD = {
    "one N": ({"ladder": (64,)}, "a slope needs three particle counts"),
    "one run of one step": ({"replications": 1, "steps": 1}, "too few replications"),
    "no error": ({"errors": dict.fromkeys("ab", root_n(0))}, "no error to measure"),
    "overflow": ({"errors": dict.fromkeys("ab", root_n(1e200))}, "not finite"),
    "all collapsed": ({"edit": _collapse_all}, "runs collapsed"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("settings", "why"), AWKWARD.values(), ids=AWKWARD)
def test_a_study_without_a_slope_says_why(summary_of, read_page, settings, why):
    common = {"errors": dict.fromkeys("ab", root_n()), "ladder": (4, 16, 64), "replications": 20}
    extras = {"moments": [2], "exceedances": [0.1], "options": {"b": {"threshold": 0.1}}}
    summary = summary_of(**common | extras | settings)
    text = read_page(summary).text
    assert why in text and "nan" not in text.split()
    assert why in flat(closing_text(summary, "out"))
    assert len(tables.tidy_table(summary, "moments")) == 2 * summary.sizes["n_particles"]
    with house_style():
        for sheet in filter(None, (draw(summary, name) for name in STUDY_FIGURES)):
            sheet.finish().draw_without_rendering()
            assert all(np.isfinite(panel.get_ylim()).all() for panel in sheet.panels)


def test_the_closing_text_does_not_load_matplotlib():
    code = "import sys, pfcore.report.console; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
