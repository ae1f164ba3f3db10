"""Designs for one goal, budgets for Python code, and the N for a table of parameter values."""

import time

import numpy as np
import pandas as pd
import pytest

import pfcore
from pfcore.analysis.crossing import Needed
from pfcore.analysis.statistics.accumulator import variance_from_terms
from pfcore.analysis.sweeps import serving_most
from pfcore.design.in_process import summary_in_process
from pfcore.inputs.durations import read_budget
from pfcore.models import LinearGaussian
from pfcore.study.loading import load_study

Y = [0.5, -3.0, 0.3, 4.2, 1.0, -2.5]
SHORT = {"model": "linear_gaussian", "records": {"simulate": 1, "steps": 6}}


def test_each_goal_is_designed_for_alone():
    rate, error, likelihood = (
        summary_in_process(load_study(SHORT | {"goal": goal, "target_errors": 0.3, "moments": 2}))
        for goal in ("rate", "error", "likelihood")
    )
    cost = [(each["n_particles"] * each["replications"]).sum() for each in (rate, error, likelihood)]
    assert cost[0] > 2 * max(cost[1:])
    assert np.isfinite(error["particles_needed"]).all() and error["advised_replications"].isnull().all()
    assert likelihood["particles_for_likelihood_basis"].isin(["measured", "at_most"]).all()
    assert likelihood.attrs["reference_method"] == "none"
    assert likelihood["slope"].isnull().all() and (likelihood["verdict"] == "").all()


def moving_sums(memory, runs, times=600):
    """Terms that share their noise with those up to `memory` rows away. A total has variance `times`."""
    noise = np.random.default_rng(memory).normal(size=(runs, times))
    return sum(np.roll(noise, lag, axis=1) for lag in range(memory)) / memory


def test_the_terms_give_the_variance_far_more_precisely_than_the_totals():
    found = [variance_from_terms(terms) for terms in moving_sums(4, 24 * 40).reshape(40, 24, -1)]
    found = [each for each in found if "log_likelihood_lag" in each]
    values, se = np.array(
        [[each[f"log_likelihood_variance{end}"] for end in ("", "_se")] for each in found]
    ).T
    assert (abs(values - 600) < 2.5 * se).sum() >= 36  # of 40, each with a chance of 98%
    assert np.median(se) < 600 * np.sqrt(2 / 23) / 4  # a quarter of the totals' standard error


def test_terms_with_a_long_memory_are_not_cut_short():
    terms = moving_sums(1, 24) + np.random.default_rng(0).normal(
        0, 0.2, (24, 1)
    )  # as a static component leaves
    assert "log_likelihood_variance" not in variance_from_terms(terms)
    assert variance_from_terms(terms)["log_likelihood_variance_by_time"].sum() == pytest.approx(
        terms.sum(axis=1).var(ddof=1)
    )


def test_an_expensive_likelihood_gets_few_runs_and_the_right_count(monkeypatch):
    monkeypatch.setattr("pfcore.design.likelihood._CHEAP_SECONDS", 0.0)
    model = LinearGaussian(transition_matrix=0.5, observation_covariance=4.0)
    y = pfcore.simulate(model, 600)
    answer = pfcore.particles_for(model, y, likelihood_variance=1)
    assert answer.summary.attrs["study"]["design"]["terms"] and answer.summary["replications"].max() < 100
    exact = pfcore.exact_filter(model, y)["likelihood_constant_terms"]
    assert abs(np.log(answer.n_particles / exact.sum())) < np.log(answer.high / answer.low)  # 4 se
    costs = answer.summary["log_likelihood_by_time"].isel(record=0, filter=0, n_particles=-1)
    assert np.corrcoef(costs, pfcore.exact_filter(model, y)["log_predictive"])[0, 1] > 0.99


class Laborious(pfcore.ArrayModel):
    """Each step makes one NumPy call that takes far longer than a count of calls suggests."""

    work: int = 400

    def initial(self, n, rng):
        return rng.normal(size=n)

    def transition(self, x, t, rng):
        np.sin(np.ones(self.work * x.size)).sum()
        return 0.9 * x + rng.normal(size=x.shape)

    def log_likelihood(self, x, y, t):
        return -0.5 * (x - y) ** 2


def test_a_budget_holds_for_code_that_is_not_traced():
    """It compares CPU time with the budget, which a busy machine does not change."""
    started = time.process_time()
    answer = pfcore.particles_for(Laborious(), Y, error=0.02, budget="2s", reference="none")
    design = answer.summary.attrs["study"]["design"]
    assert "timed trial runs" in design["note"] and not design["settles"]
    assert design["pilot_seconds"] + design["study_seconds"] <= 2 and time.process_time() - started < 6


def test_a_budget_that_timing_shows_too_small_is_refused():
    with pytest.raises(pfcore.PfcoreError, match=r"budget: 1s is too small.*timed") as caught:
        pfcore.particles_for(Laborious(work=10_000), Y, likelihood_variance=1, budget="1s")
    assert read_budget(str(caught.value).split()[-1]) > 1


def test_the_pool_of_a_slow_model_counts_against_the_budget():
    """The runs alone would fit, and so would the pool by the cost model."""
    with pytest.raises(pfcore.PfcoreError, match=r"budget: 3s is too small.*timed"):
        pfcore.particles_for(Laborious(), Y[:4], error=0.02, budget="3s")


def test_the_count_for_a_table_serves_nine_rows_in_ten():
    variances = [0.4, *[1.0] * 7, 0.6, 2.0]
    table = pd.DataFrame({"observation_covariance": variances})
    answer = pfcore.particles_for(LinearGaussian(), Y, likelihood_variance=1, at=table)
    each = answer.summary["particles_for_likelihood"].squeeze()
    assert each["sweep"].values.tolist() == [1, 2, 9, 10] and "90% of the 10 rows" in repr(answer)
    assert (
        answer.n_particles == each.sel(sweep=9) == answer.summary["serving_particles_for_likelihood"].item()
    )
    fresh = [
        pfcore.run_filter(LinearGaussian(observation_covariance=r), Y, int(answer), 3000, seed=7)[
            "log_likelihood"
        ].var()
        for r in (0.4, 0.6, 1.0)
    ]
    assert fresh[0] > 1.25 > fresh[1] > 0.8 > fresh[2]


def test_a_point_without_a_count_is_not_served():
    known, unknown = Needed(100, 90, 110, "measured"), Needed(np.nan, 512, np.inf, "more_than")
    assert serving_most([known, unknown], np.array([9, 1])) == known
    assert serving_most([known, unknown], np.array([8, 2]))[1:] == unknown[1:]
