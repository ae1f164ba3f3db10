"""Choosing a method, the pooled particle reference, and the Dataset that a study stores."""

import pickle

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore import PfcoreError, exact_filter
from pfcore.backends.loading import channels_of, load_model
from pfcore.backends.shipping import ship
from pfcore.distributions import Normal
from pfcore.math import sin
from pfcore.models import (
    BUILT_IN,
    BearingsOnly,
    Benes,
    Growth,
    GrowthUniform,
    LinearGaussian,
    OrnsteinUhlenbeck,
)
from pfcore.models.record import Clock, Record
from pfcore.reference.methods import ReferenceSettings, choose_method
from pfcore.reference.pool import euler_steps
from pfcore.study.datasets import make_records, make_reference, reference_work
from pfcore.study.loading import load_study
from pfcore.study.tasks import run_here

METHODS = {
    "growth": "grid",
    "growth_laplace": "grid",
    "growth_uniform": "grid",
    "stochastic_volatility": "grid",
    "linear_gaussian": "kalman",
    "ornstein_uhlenbeck": "kalman",
    "hidden_markov": "hmm",
    "benes": "benes",
    "bearings_only": "particle",
}


def study_of(model, **changes):
    records = {"simulate": 2, "steps": 4}
    return load_study(
        {"name": "s", "model": model, "records": records, "particles": [8], "replications": 2} | changes
    )


def method_of(model, requested="auto"):
    loaded = load_model(model, Record(np.zeros((1, channels_of(model)))))
    return choose_method(loaded, ReferenceSettings.checked(requested).method).name


def test_auto_picks_a_method_for_every_built_in_model():
    assert {name: method_of(BUILT_IN[name]()) for name in METHODS} == METHODS


@pytest.mark.parametrize(
    ("model", "requested", "message"),
    [
        (Growth(), "kalman", 'transition law is not linear in the state; use "auto", which picks "grid"'),
        (Growth(), "hmm", "initial law takes infinitely many values"),
        (Growth(), "benes", "it is a model in discrete time"),
        (Growth(), "kalmann", 'did you mean "kalman"'),
        (BearingsOnly(), "grid", "its state has 4 components"),
        (Benes(), "grid", "it is a Diffusion"),
        (Benes(), "kalman", "its drift is not linear"),
        (OrnsteinUhlenbeck(), "benes", "it does not start at one point"),
    ],
)
def test_a_method_that_does_not_apply_says_why(model, requested, message):
    with pytest.raises(PfcoreError, match=message):
        method_of(model, requested)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observations": [[1.0, 2.0]]}, "Growth.observation describes 1 channel, but the record has 2"),
        ({"horizon": 1}, "horizon: applies in continuous time only"),
        ({"model": Benes()}, "horizon: is required"),
        ({"model": Growth}, r"write Growth\(\)"),
        ({"n_particles": 0}, "n_particles"),
        ({"functionals": ["y"]}, "unknown name y"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(PfcoreError, match=message):
        exact_filter(**{"model": Growth(), "observations": [1.0]} | arguments)


def test_a_studys_reference_is_the_exact_filter_of_each_record():
    study = study_of("growth", functionals=["x", "x**2"])
    records = make_records(study)
    reference = make_reference(study, records)
    taller = study_of("growth", functionals=["x", "x**2"], particles=[10**4])
    for pooled in (False, True):
        first, second = (reference_work(item).fingerprint(pooled) for item in (study, taller))
        assert (first != second) == pooled
    assert reference.expectation.dims == ("record", "time", "functional")
    assert all(variable.attrs["long_name"] for variable in reference.variables.values())
    for record in range(2):
        alone = exact_filter(Growth(), records.observation[record], ["x", "x**2"])
        xr.testing.assert_identical(reference.isel(record=record, drop=True), alone)


def test_an_error_names_the_record():
    study = study_of("growth_uniform")
    records = make_records(study)
    records.observation[1, 2] = -5.0
    with pytest.raises(PfcoreError, match="record 1: the observation at time 3"):
        make_reference(study, records)


def test_the_pool_is_the_same_wherever_its_tasks_run_and_grows_with_the_ladder():
    study = study_of("bearings_only")
    records = make_records(study)

    def shipped_and_backwards(tasks):
        assert len({task.key for task in tasks}) == len(tasks) > 2
        return reversed(list(run_here(pickle.loads(ship(tasks[::-1])))))

    one, two = make_reference(study, records), make_reference(study, records, shipped_and_backwards)
    xr.testing.assert_identical(one, two)
    assert "kalman: its observation law is not normal" in one.method_reason
    for top in (4096, 2**20):
        n_particles, runs = reference_work(study_of("bearings_only", particles=[top])).pool.size
        assert n_particles > top
        assert n_particles * runs == 512 * top


def test_the_pool_agrees_with_kalman_within_a_bound_of_the_right_size():
    y = np.random.default_rng(0).standard_normal((40, 2))
    y[0] = y[7:9] = y[12, 0] = np.nan
    model = LinearGaussian([[0.5, 0.2], [0, 0.5]])
    pooled, exact = (exact_filter(model, y, reference=name) for name in ("particle", "kalman"))
    # The bound is 3.63 standard errors, so this is the mean of 80 squares of Student's t.
    scores = 3.63 * (pooled.expectation - exact.expectation) / pooled.error_bound
    assert abs((scores**2).mean() - 31 / 29) < 4 * np.sqrt(2.5 / 80)
    np.testing.assert_allclose(pooled.posterior_sd, exact.posterior_sd, atol=0.01)
    np.testing.assert_allclose(pooled.log_predictive, exact.log_predictive, atol=0.02)
    assert "asymptotic_variance" not in pooled


@pytest.mark.parametrize("steps", [1, 32])
def test_the_pools_bound_covers_the_euler_bias_of_a_diffusion(steps):
    model = Benes(h2=0.3, x0=0.5)
    y = pfcore.simulate(model, steps=steps, horizon=1, seed=0)
    pooled, exact = (
        exact_filter(model, y, ["x", "x**2"], horizon=1, reference=name) for name in ("particle", "benes")
    )
    np.testing.assert_array_less(abs(pooled.expectation - exact.expectation), pooled.error_bound)
    np.testing.assert_array_less(pooled.error_bound, (0.02 + 0.5 / steps) * exact.posterior_sd)


def test_the_pools_steps_divide_the_record_and_outnumber_the_filters():
    clock = Clock.checked({"horizon": 10, "steps": 10**6, "report_every": 1})
    assert [euler_steps(clock, steps)[0] for steps in (10, 100, 500_000)] == [800, 800, 10**6]


def test_auto_turns_to_the_pool_when_the_grid_cannot_hold_the_filter(model_of):
    model = model_of(Normal(0.0, 1.0), lambda x, t: Normal(sin(x), 1e-6), lambda x, t: Normal(x, 1.0))
    result = exact_filter(model, [np.nan], ["x**2"])
    assert result.method == "particle"
    assert '"grid" reference cannot represent' in result.method_reason
    assert abs(result.expectation - (1 - np.exp(-2)) / 2) < result.error_bound


def test_a_pool_that_collapses_is_refused():
    with pytest.raises(PfcoreError, match="32 of its 32 runs collapsed"):
        exact_filter(GrowthUniform(), [-5.0], reference="particle")
