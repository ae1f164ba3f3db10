"""The files of a report, and the page in a real browser."""

import base64
import shutil
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest

from pfcore.report import tables
from pfcore.report.console import closing_text
from pfcore.report.figures.catalogue import STUDY_FIGURES, draw
from pfcore.report.figures.sheet import house_style
from pfcore.report.writing import write_report, write_sweep_report
from pfcore.variables import Status
from tests.report.conftest import root_n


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


def test_the_page_needs_no_other_file_and_leads_with_the_findings(folder, read_page):
    elements = read_page((folder / "report.html").read_text(encoding="utf-8")).elements
    addresses = [attrs[key] for _, attrs in elements for key in ("src", "href") if key in attrs]
    assert all(address.startswith(("#", "data:image/png;base64,")) for address in addresses)
    images = [base64.b64decode(attrs["src"].partition(",")[2]) for tag, attrs in elements if tag == "img"]
    assert images[0] == (folder / "figures/rates.png").read_bytes()
    sections = [attrs["id"] for tag, attrs in elements if tag == "section"]
    assert sections == ["findings", "figures", "tables", "reproduce"]


def _names_are_text(seen, summary):
    assert "script" not in {tag for tag, _ in seen.elements}
    assert all(f'"{name}" never intervenes' in seen.text for name in summary["filter"].values)


def test_names_stay_text(folder, hostile, read_page):
    _names_are_text(read_page((folder / "report.html").read_text(encoding="utf-8")), hostile)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_names_stay_text_in_a_browser(folder, hostile, read_page, tmp_path):
    # Chromium's sandbox cannot start as root or in most containers; the page is this test's own.
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND")  # no network
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", (folder / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    _names_are_text(read_page(dom), hostile)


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
    assert "figures below are for norm," in text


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
    assert "There is no slope" in closing_text(summary, "out")
    assert len(tables.tidy_table(summary, "moments")) == 2 * summary.sizes["n_particles"]
    with house_style():
        for sheet in filter(None, (draw(summary, name) for name in STUDY_FIGURES)):
            sheet.finish().draw_without_rendering()
            assert all(np.isfinite(panel.get_ylim()).all() for panel in sheet.panels)


def test_the_closing_text_does_not_load_matplotlib():
    code = "import sys, pfcore.report.console; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
