"""The page in a real browser: on a desktop, on a phone and in print."""

import base64
import shutil

import pytest

from pfcore.report import tables, writing
from pfcore.report.answer import answer
from pfcore.report.selection import prepared
from tests.report.browser import Browser
from tests.report.conftest import HOSTILE, asking

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")

DESKTOP, PHONE = (1280, 800), (360, 740)
TABLE_FITS = "[...document.querySelectorAll('#answer .scroll')].every(e => e.scrollWidth <= e.clientWidth)"
KINDS = ["hostile", "mixed", "likelihood", "region", "truth", "joint", "unreliable"]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def likelihood(two):
    return asking(two, goal="likelihood", name="a_name_without_any_space_" * 4)


@pytest.fixture(scope="module", params=KINDS)
def report(request, tmp_path_factory):
    """A summary and its page. To save time, only the figures that can be the main one are drawn."""
    given = request.getfixturevalue(request.param)
    summary, path = prepared(given), tmp_path_factory.mktemp("page") / "report.html"
    main = {
        "likelihood": "likelihood",
        "region": "sweep_particles",
        "truth": "error",
        "joint": "sweep_slopes",
    }
    name = (main | {"unreliable": "surprise"}).get(request.param, "rates")
    drawn = writing.pictures(
        summary, lambda tasks: (t.function(t.shared, *t.arguments) if t.key == name else None for t in tasks)
    )
    frames = {table: tables.tidy_table(given, table) for table in tables.TABLES}
    path.write_text(writing.render(summary, frames, drawn, ()), encoding="utf-8")
    return summary, path


def boxes(browser, selector):
    """The top, bottom, left and right edges of each visible element."""
    return browser.evaluate(
        f"[...document.querySelectorAll({selector!r})].filter(e => e.checkVisibility())"
        ".map(e => e.getBoundingClientRect()).map(r => [r.top, r.bottom, r.left, r.right])"
    )


def test_the_first_screen_has_the_answer_the_warnings_the_targets_and_the_figure(browser, report):
    summary, path = report
    browser.open(path, *DESKTOP)
    assert browser.evaluate("document.querySelector('.answer').textContent") == answer(summary)
    assert len(boxes(browser, "#answer img")) == 1
    assert len(boxes(browser, "#answer table")) == int(summary["reference_reliable"].all())
    shown = boxes(browser, ".answer, .warning, #answer table, #answer figure, #advice")
    assert all(0 <= top < bottom <= 800 and 0 <= left < right <= 1280 for top, bottom, left, right in shown)
    assert not boxes(browser, "#checks li") and browser.evaluate(TABLE_FITS)


def test_a_phone_opens_on_the_answer_and_can_read_the_figures(browser, report):
    browser.open(report[1], *PHONE)
    assert all(bottom <= PHONE[1] for _, bottom, *_ in boxes(browser, ".answer, #warnings"))
    assert all(right - left >= 320 for *_, left, right in boxes(browser, "img"))
    assert browser.evaluate(TABLE_FITS)


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_nothing_overflows_and_nothing_is_fetched(browser, report, size):
    browser.open(report[1], *size)
    browser.evaluate("document.querySelectorAll('details').forEach(e => e.open = true)")
    assert browser.evaluate("document.documentElement.scrollWidth") <= size[0]
    assert browser.evaluate("[...document.images].every(e => e.naturalWidth > 0)")
    assert browser.evaluate("document.scripts.length") == 0
    addresses = {event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")}
    assert {address for address in addresses if not address.startswith("data:")} == {report[1].as_uri()}
    assert not browser.seen("Log.entryAdded")  # which would show a request that the page's policy blocked


@pytest.mark.parametrize("report", ["hostile"], indirect=True)
def test_names_stay_text_and_print_unfolds_the_warnings(browser, report):
    browser.open(report[1], 700, 1000, media="print")
    legend = browser.evaluate("document.querySelector('.legend').textContent")
    assert all(name in legend for name in HOSTILE)
    assert browser.evaluate("document.title").startswith("</title><script>")
    assert boxes(browser, ".warning p") and boxes(browser, "#checks li")
    assert all(right <= 700 for *_, right in boxes(browser, "table, img, pre"))
    assert base64.b64decode(browser.call("Page.printToPDF")["data"]).startswith(b"%PDF")
