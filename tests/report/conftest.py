"""Summaries of errors drawn from a known law, and the means to read what the report makes of them."""

from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr

from pfcore.analysis import summarise
from pfcore.analysis.sweeps import join_summaries
from pfcore.design.in_process import summary_in_process
from pfcore.report import tables, writing
from pfcore.study.loading import load_study
from pfcore.theory import Theory
from pfcore.variables import Status
from tests.analysis.conftest import synthetic  # noqa: F401 - the fixture

HOSTILE = ("<script>x</script>", "=1+1", "$a_b^$", "_hidden", 'a,"b" 粒子')


def root_n(scale=1.0, bias=0.0):
    """Errors with N E|error - bias|^2 = scale^2."""
    return lambda noise, n: scale * noise / np.sqrt(n) + bias


def algorithms(**theories):
    return {name: {"backend": "numpy", "theory": theory.as_json()} for name, theory in theories.items()}


def flat(text):
    return " ".join(text.split())


def with_likelihood(runs, reference):
    """A variance of 500 / N, of which the last of ten dated observations causes 55%."""
    noise = np.random.default_rng(0).standard_normal(runs["status"].shape)
    runs["log_likelihood"][:] = -10 + noise * np.sqrt(500 / runs["n_particles"].values[:, None])
    reference["likelihood_constant_terms"] = ("record", "time"), [[25.0] * 9 + [275]]
    runs.coords["record_time"] = "time", np.arange("2020-01-01", "2020-01-11", dtype="M8[D]").astype("M8[s]")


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


@pytest.fixture(scope="session")
def two(summary_of):
    return summary_of({"plain": root_n(), "half": root_n(0.5)}, edit=with_likelihood, target_errors=[0.02])


def asking(summary, **keys):
    return summary.assign_attrs(study=summary.attrs["study"] | keys)


@pytest.fixture(scope="session")
def unreliable(summary_of):
    def edit(_, reference):
        doubt = "The pooled reference is unreliable: its runs disagree; c has no spread. Check the data."
        reference["pooled"], reference["doubt"] = ("record", [True]), ("record", np.array([doubt], object))
        reference["surprise"] = ("record", "time"), [[0.0] * 9 + [30]]

    return summary_of(edit=edit, moments=[2])


@pytest.fixture(scope="session")
def block(summary_of):
    """A block filter whose bias is too small to be seen, beside a filter that could be marginalised."""
    theories = algorithms(
        plain=Theory(likelihood="unbiased", marginalisable=("ve", "vn")),
        block=Theory(likelihood="biased", biases=(("treating the blocks as independent", ""),)),
    )
    return summary_of({"plain": root_n(), "block": root_n(0.5)}, edit=with_likelihood, algorithms=theories)


@pytest.fixture(scope="session")
def risky(summary_of):
    """Losses at t = 7 with probability 1e-3 / N, and a target for them."""
    summary = summary_of(exceedances=[5], target_loss_probability=1e-6, moments=[2]).copy(deep=True)
    risk = 1e-3 / summary["n_particles"]
    values = {"rare_moment": summary["error_moment"], "particles_for_loss_basis": "measured"}
    values |= {"particles_for_loss": 1000, "particles_for_loss_low": 900, "particles_for_loss_high": 1100}
    for name in ("loss_probability", "exceedance_risk"):
        values |= {name: risk, f"{name}_se": risk / 10, f"{name}_by_time": risk * (summary["time"] == 7)}
    for name, value in values.items():
        summary[name] = xr.DataArray(value).broadcast_like(summary[name]).transpose(*summary[name].dims)
    return summary


LINEAR = {"model": "linear_gaussian", "particles": [8, 32, 128], "name": "linear"}


@pytest.fixture(scope="session")
def truth():
    keys = {"records": {"simulate": 30, "steps": 10}, "reference": "truth", "exceedances": [2]}
    keys["filters"] = {"plain": {}, "systematic": {"resampling": "systematic"}}
    return summary_in_process(load_study(LINEAR | keys))


@pytest.fixture(scope="session")
def region():
    keys = {"records": {"simulate": 1, "steps": 20}, "goal": "likelihood", "replications": 200}
    points = [{"observation_covariance": value} for value in (1.0, 2.0, 0.7)]
    return summary_in_process(load_study(LINEAR | keys | {"at": points}))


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
        if self.elements[-1:] != [("style", {})]:
            self.pieces.append(data)


@pytest.fixture(scope="session")
def read_page():
    def read(source, parts=()):
        """From HTML, or from a summary, without its figures."""
        if not isinstance(source, str):
            frames = {name: tables.tidy_table(source, name) for name in tables.TABLES}
            source = writing.render(source, frames, {}, parts)
        return Page(source)

    return read
