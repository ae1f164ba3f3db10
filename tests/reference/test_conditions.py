import numpy as np
import pytest

from pfcore.compiler.functionals import parse_functionals
from pfcore.compiler.models.traced import trace_model
from pfcore.distributions import Dirac, Gamma, Laplace, LogNormal, Normal, Poisson, StudentT, Uniform
from pfcore.math import exp, sqrt, tanh
from pfcore.models import (
    BearingsOnly,
    Growth,
    GrowthLaplace,
    GrowthUniform,
    HiddenMarkov,
    LinearGaussian,
    StochasticVolatility,
)
from pfcore.models.record import Record
from pfcore.reference.conditions import check_conditions
from pfcore.reference.densities import Densities

START = Normal(0.0, 1.0)


def failures(model, y, functionals=None):
    laws = trace_model(model)
    checked = check_conditions(
        Densities(laws, Record(np.reshape(y, (len(y), -1)))),
        parse_functionals(functionals, laws),
        "bootstrap",
    )
    return checked.h1_time, checked.h2_time.tolist()


@pytest.mark.parametrize("model", [Growth(), GrowthLaplace(), GrowthUniform()], ids=repr)
def test_the_papers_models_satisfy_both(model, growth_record):
    assert failures(model, growth_record, ["x", "x**8", "exp(x)", "sin(x)"]) == (0, [0] * 4)


@pytest.mark.parametrize(
    ("see", "functionals", "times"),
    [
        (lambda x, t: StudentT(1, x), ["x", "sqrt(abs(x))", "tanh(x)", "x * sin(x)"], [1, 0, 0, 1]),
        (lambda x, t: StudentT(3, x), ["x", "x**2"], [0, 1]),  # x^4 against x^-4
        (lambda x, t: Laplace(x, 1.0), ["exp(x / 5)", "exp(x / 3)", "exp(-x / 3)"], [0, 1, 1]),
        (lambda x, t: Normal(x, 1.0), ["exp(x**2 / 9)", "exp(x**2 / 7)", "exp(9 * x)"], [0, 1, 0]),
        (
            lambda x, t: Normal(x, 1.0),
            ["1 / x", "1 / (x - 0.7)", "log(abs(x))", "1 / (1 + x**2)"],
            [1, 1, 1, 0],
        ),
        (lambda x, t: Normal(x if t < 3 else tanh(x), 1.0), ["x", "x > 0", "sin(x)"], [3, 0, 0]),
        (lambda x, t: Normal(x - 1e7, 1e4), ["x"], [0]),
    ],
)
def test_h2_weighs_the_functional_against_the_likelihoods_tails(see, functionals, times, model_of):
    model = model_of(START, lambda x, t: Normal(x, 1.0), see)
    assert failures(model, [0.5, -1.0, 2.0, 0.1], functionals) == (0, times)


def test_h2_fails_where_nothing_is_observed():
    assert failures(Growth(), [1.0, np.nan], ["x", "tanh(x)"]) == (0, [2, 0])
    sum_only = LinearGaussian(observation_matrix=[[1.0, 2.0]])
    assert failures(sum_only, [1.0], ["x[0]", "tanh(x[0])"]) == (0, [1, 0])
    assert failures(sum_only, [1.0], ["x[0] + 2 * x[1]"]) == (0, [0])
    assert failures(LinearGaussian(initial_mean=[0, 0]), [[1.0, 1.0], [1.0, np.nan]]) == (0, [0, 2])
    assert failures(BearingsOnly(), [0.5]) == (0, [1] * 4)


def test_only_states_that_can_occur_count(model_of):
    assert failures(HiddenMarkov(), [1.0, np.nan], ["exp(x)"]) == (0, [0])
    bounded = model_of(Uniform(1.0, 2.0), lambda x, t: Uniform(1.0, 2.0), lambda x, t: Normal(x, 1.0))
    assert failures(bounded, [np.nan], ["x", "1 / x"]) == (0, [0, 0])
    counts = model_of(Poisson(1.0), lambda x, t: Poisson(1 + x / 2), lambda x, t: Normal(x, 1.0))
    assert failures(counts, [1.0, np.nan]) == (0, [2])


@pytest.mark.parametrize(
    ("move", "time"),
    [
        (lambda x, t: Dirac(x), 1),
        (lambda x, t: Normal(x, 1.0 if t < 2 else 0.0), 3),
        (lambda x, t: Normal(x, sqrt(abs(x))), 1),
        (lambda x, t: Normal(x, exp(-x * x)), 1),
        (lambda x, t: Gamma(0.5), 1),
        (lambda x, t: Gamma(1.5), 0),
        (lambda x, t: LogNormal(tanh(x), 1.0), 0),
        (lambda x, t: Normal(x, 1e-6 * sqrt(1 + x * x)), 0),
        (lambda x, t: Uniform(x - 1, x + 1), 0),
    ],
)
def test_h1_needs_a_bounded_transition_density(move, time, model_of):
    assert failures(model_of(START, move, lambda x, t: Normal(x, 1.0)), [0.5, 1.0, 2.0])[0] == time


def test_h1_fails_for_singular_noise_and_for_a_return_of_exactly_zero():
    assert failures(LinearGaussian(process_covariance=[[1, 2], [2, 4]]), [[0.0, 0.0]])[0] == 1
    assert failures(StochasticVolatility(), [0.3, 1e-9, -2.0]) == (0, [0])
    assert failures(StochasticVolatility(), [0.3, 0.0, -2.0]) == (2, [2])
