"""Summaries of errors drawn from a known law, and the means to read what the report makes of them."""

from html.parser import HTMLParser

import numpy as np
import pytest

from pfcore.analysis import summarise
from pfcore.analysis.sweeps import join_summaries
from pfcore.report import page, tables
from pfcore.variables import Status
from tests.analysis.conftest import synthetic  # noqa: F401 - the fixture

HOSTILE = ("<script>x</script>", "=1+1", "$a_b^$", "_hidden", 'a,"b" 粒子')


def root_n(scale=1.0, bias=0.0):
    """Errors with N E|error - bias|^2 = scale^2."""
    return lambda noise, n: scale * noise / np.sqrt(n) + bias


@pytest.fixture(scope="session")
def summary_of(synthetic):  # noqa: F811
    def make(errors=None, *, edit=None, **settings):
        """`edit(replications, reference)` may change both in place. A run takes N microseconds."""
        runs, reference = synthetic(errors or root_n(), **{"moments": [2, 4], "steps": 10} | settings)
        if edit:
            edit(runs, reference)
        costs = 0.0 * runs["status"].isel(replication=0, drop=True) + 1e-6 * runs["n_particles"]
        return summarise(runs, reference, costs=costs)

    return make


@pytest.fixture(scope="session")
def mixed(summary_of):
    """A sound filter; one with half the error, which intervenes; and a biased one, which collapses."""

    def edit(runs, _):
        runs["redraws"].loc[{"filter": "half", "n_particles": 64, "time": [3, 4]}] = 5
        runs["status"].loc[{"filter": "wrong", "n_particles": 64, "replication": range(7)}] = Status.COLLAPSED

    options = {"half": {"threshold": 1e-4}, "wrong": {"parameters": {"process_covariance": 2.0}}}
    errors = {"plain": root_n(), "half": root_n(0.5), "wrong": root_n(bias=0.25)}
    return summary_of(errors, edit=edit, options=options, exceedances=[0.1], target_errors=[0.05, 0.001])


@pytest.fixture(scope="session")
def hostile(summary_of):
    def edit(runs, _):
        runs["status"][0, :, 0, 0] = Status.COLLAPSED

    return summary_of(
        dict.fromkeys(HOSTILE, root_n()),
        edit=edit,
        options={name: {"threshold": 1e-4} for name in HOSTILE},
        functionals=["-x<1"],
        ladder=(64, 256, 1024),
        moments=[2],
        name="</title><script>x</script>",
    )


@pytest.fixture(scope="session")
def joint(summary_of):
    """A sweep over a scalar and a vector state, with different ladders."""
    first = summary_of({"plain": root_n(), "half": root_n(0.5)}, ladder=(16, 64, 256))
    second = summary_of(
        {"plain": root_n(2), "half": root_n()}, ladder=(64, 256, 1024), functionals=["x[0]", "x[1]"]
    )
    return join_summaries("model.parameters.dimension", [1, 2], [first, second])


class Page(HTMLParser):
    """The elements and the visible text of a report."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.pieces = [], []
        self.feed(html)
        self.text = " ".join("".join(self.pieces).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self.pieces.append(" ")

    def handle_data(self, data):
        self.pieces.append(data)


@pytest.fixture(scope="session")
def read_page():
    def read(source, parts=()):
        """From HTML, or from a summary, without its figures."""
        if not isinstance(source, str):
            frames = {name: tables.tidy_table(source, name) for name in tables.TABLES}
            source = page.render(source, frames, {}, parts)
        return Page(source)

    return read
