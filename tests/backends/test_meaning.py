"""Through the front door, a model means what Python says it means, whichever backend runs it."""

import numpy as np
import pytest
from scipy import special

import pfcore
from pfcore.compiler.tracing import graph
from pfcore.distributions import Dirac, Distribution, Normal

pytestmark = pytest.mark.filterwarnings("ignore::pfcore.PfcoreWarning")


def model_of(transition, start=1.0):
    methods = {"initial": lambda self: Dirac(start), "observation": lambda self, x, t: Normal(x, 1.0)}
    return type("Mine", (pfcore.Model,), methods | {"transition": lambda self, x, t: transition(x, t)})()


def guarded_bessel(x, t):
    try:
        return special.j0(x)
    except Exception:
        return -1.0


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: np.isscalar(x),
        lambda x, t: type(t) == int,  # noqa: E721
        lambda x, t: (x > 0) is True,
        lambda x, t: len(str(t)),
        lambda x, t: (t + 3) ** 40 % 7,
        guarded_bessel,
    ],
)
def test_values_are_pythons(function):
    model, x, expected = model_of(lambda x, t: Dirac(float(function(x, t)))), 1.0, []
    for t in range(3):
        expected.append(x := float(function(x, t)))
    np.testing.assert_allclose(pfcore.run_filter(model, [np.nan] * 3, 2).estimate.squeeze(), expected)
    np.testing.assert_allclose(pfcore.simulate(model, 3).state.squeeze(), expected)


class HalfNormal(Distribution):
    def draw(self, noise):
        z = noise.normal()
        return -z if z < 0 else z


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_branch_in_a_draw(backend):
    model = model_of(lambda x, t: HalfNormal())
    runs = pfcore.run_filter(model, [np.nan], 20_000, functionals=["x < 0", "x"], backend=backend)
    assert runs.estimate.squeeze().values.tolist() == [0, pytest.approx((2 / np.pi) ** 0.5, abs=0.02)]


def test_a_graph_that_differs_from_python_is_not_used(monkeypatch):
    monkeypatch.setattr(graph.Expr, "__mod__", lambda a, b: np.fmod(a, b))
    model = model_of(lambda x, t: Dirac(x % 3), start=-1.0)
    with pytest.warns(
        pfcore.PfcoreWarning, match="transition differs from plain Python.*-1 where Python gives 2"
    ):
        assert pfcore.run_filter(model, [np.nan], 2).estimate.item() == 2
    with pytest.raises(pfcore.PfcoreError, match="differs from plain Python"):
        pfcore.run_filter(model, [np.nan], 2, backend="compiled")


K = 0


def counting(x, t):
    global K
    K += 1
    return Normal(x + K, 1.0)


@pytest.mark.parametrize("backend", ["auto", "compiled", "numpy"])
def test_state_between_calls_is_refused(backend):
    with pytest.raises(pfcore.PfcoreError, match=r"Mine\.transition.*(between calls|earlier call)"):
        pfcore.run_filter(model_of(counting), [0.0, 1.0], 2, backend=backend)
