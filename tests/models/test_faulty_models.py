"""A faulty model gets a short error that names the method and the cause."""

import math
import random

import numpy as np
import pytest

import pfcore
from pfcore.compiler.models.traced import trace_model
from pfcore.distributions import Distribution, Independent, Laplace, Normal, Poisson
from pfcore.models import Growth, LinearGaussian

Y = [0.1, 0.2, 0.3, 0.4]


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(x, 1.0)

    def observation(self, x, t):
        return Normal(x, 1.0)


def walk(**methods):
    return type("Mine", (Walk,), methods)()


def refusal(model, observations=Y, **options):
    with pytest.raises(pfcore.PfcoreError) as caught:
        pfcore.run_filter(model, observations, 50, replications=[7], **options)
    assert len(str(caught.value)) < 500
    return str(caught.value)


def pair(*_):
    return Independent(Normal(0.0, 1.0), Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        (
            {"transition": lambda self, x, t: Normal(random.random(), 1)},
            ["Mine.transition", "random numbers"],
        ),
        ({"transition": lambda self, x, t: Normal(np.random.rand(), 1)}, ["random numbers"]),  # noqa: NPY002
        ({"transition": lambda self, x, t: Normal(x * self.gain, 1)}, ["Mine.transition", "gain"]),
        ({"transition": lambda self, x, t: x + 1}, ["Mine.transition", "must return a distribution"]),
        ({"transition": lambda self, x: Normal(x, 1)}, ["def transition(self, x, t)"]),
        ({"transition": pair}, ["Mine.transition", "2 components"]),
        ({"observation": None}, ["Mine has no observation method"]),
        ({"observation": lambda self, x, t: Normal(x[1], 1)}, ["Mine.observation", "index", "x[1]"]),
        ({"observation": lambda self, x, t: Normal(x, -1)}, ["Mine.observation", "sd is -1"]),
        ({"observation": pair}, ["Mine.observation", "2 channels", "record has 1"]),
        ({"initial": lambda self: Normal(math.nan, 1)}, ["Mine.initial", "NaN"]),
        ({"initial": lambda self: Independent(*[Normal(0, 1)] * 4097)}, ["limit", "4096"]),
        (
            {"initial": pair, "transition": pair, "observation": lambda self, x, t: Normal(x[2], 1)},
            ["Mine.observation", "index", "test_faulty_models.py, line"],
        ),
    ],
)
def test_before_any_particle_is_drawn(methods, words):
    message = refusal(walk(**methods))
    assert all(word in message for word in words), message


INPUTS = [1.0, 2.0]


@pytest.mark.parametrize(
    ("methods", "options", "words"),
    [
        ({"transition": lambda self, x, t: Normal(x, 1.5 - t)}, {}, "Mine.transition at time 2|sd is -0.5"),
        (
            {"transition": lambda self, x, t: Normal(math.log(x), 1)},
            {},
            "Mine.transition at time 0|mean is NaN",
        ),
        (
            {"transition": lambda self, x, t: Normal(INPUTS[t], 1)},
            {},
            "transition at time 2|index 2 is out of range",
        ),
        ({"observation": lambda self, x, t: Normal(0, x)}, {}, "Mine.observation at time 1|sd is -"),
        ({"observation": lambda self, x, t: Poisson(x)}, {"move": 1}, "Mine.observation at time 1|rate is -"),
        (
            {"proposal": lambda self, x, y, t: Normal(y, x)},
            {"proposal": "guided"},
            "Mine.proposal at time 0|sd is",
        ),
        (
            {"lookahead": lambda self, x, y, t: math.sqrt(0.25 - y)},
            {"proposal": "auxiliary"},
            "Mine.lookahead at time 2|NaN",
        ),
        (
            {"transition": lambda self, x, t: Normal(1, x if t else 1)},
            {"mixing": 1},
            "transition at time 1|sd is -",
        ),
        ({}, {"functionals": ["x", "log(x)"]}, '"log(x)" is not finite|time 1'),
    ],
)
def test_while_filtering(methods, options, words):
    message = refusal(walk(**methods), **options)
    assert all(word in message for word in [*words.split("|"), "replication 7", "N = 50"]), message


def test_while_simulating():
    with pytest.raises(
        pfcore.PfcoreError, match=r"Mine.observation at time 4, simulating record 0: .*sd is -0.5"
    ):
        pfcore.simulate(walk(observation=lambda self, x, t: Normal(x, 3.5 - t)), 10)


@pytest.mark.parametrize(("option", "method"), [("guided", "proposal"), ("auxiliary", "lookahead")])
def test_a_proposal_needs_its_method(option, method):
    assert f"def {method}(" in refusal(Walk(), proposal=option)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "[x]",
        "lambda: x",
        "open(x)",
        "x if x else 1",
        "'a'",
        "y",
        "x[1]",
        "x^2",
        "",
        "x;x",
    ],
)
def test_a_functional_is_arithmetic_only(text):
    assert refusal(Walk(), functionals=[text]).startswith(f'functionals: "{text}"')


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Growth(proces_variance=1), 'did you mean "process_variance"'),
        (lambda: Growth(process_variance=-1), "process_variance: must be greater than or equal to 0"),
        (lambda: Growth(process_variance=math.nan), "process_variance"),
        (lambda: Growth(process_variance="ten"), "process_variance"),
        (lambda: LinearGaussian(transition_matrix=[[1, 0], [0]]), "transition_matrix"),
        (lambda: LinearGaussian(np.eye(2), np.eye(3)), "process_covariance: must be 2 by 2"),
        (lambda: LinearGaussian(process_covariance=[[1, 2], [2, 1]]), "positive semidefinite"),
    ],
)
def test_parameters_are_checked(make, words):
    with pytest.raises(pfcore.PfcoreError, match=words):
        make()


def test_the_digest_tells_laws_apart():
    def shifted(shift):
        class Own(Distribution):
            centre: float

            def log_density(self, value):
                return -abs(value - self.centre - shift)

        return Own

    laws = [
        lambda x: Independent(Normal(x, 1)),
        lambda x: Independent(Laplace(x, 1)),
        lambda x: Independent(Normal(x, 2)),
        shifted(0),
        shifted(1),
    ]
    digests = {trace_model(walk(observation=lambda self, x, t, law=law: law(x))).digest for law in laws}
    assert len(digests) == len(laws)
