"""New parameter values and tables run on the code that is already compiled."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from fixtures.filters import CompiledFilter
from scipy import stats

import pfcore
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.compiler.llvm import jit
from pfcore.distributions import Dirac, Normal
from pfcore.models import Growth

Y = np.array([[0.3], [1.2], [-0.4]])


class Drifting(pfcore.Model):
    """Its path is known, so its likelihood is exact."""

    divisor: float = 3.0
    sd: float = 0.7
    pushes: tuple = (0.1, 0.2, 0.3)

    def initial(self):
        return Dirac(0.25)

    def transition(self, x, t):
        return Dirac(x / self.divisor + np.array(self.pushes)[t])

    def observation(self, x, t):
        return Normal(x, self.sd)

    def exact(self):
        path = [0.25]
        for t in range(len(Y)):
            path.append(path[-1] / self.divisor + self.pushes[t])
        return stats.norm.logpdf(Y[:, 0], path[1:], self.sd).sum()


def log_likelihood(model, **options):
    return CompiledFilter(model, Y, None, FilterOptions(**options)).run(20, [0]).log_likelihood[0]


def test_new_values_compile_nothing_and_take_effect(monkeypatch):
    log_likelihood(Drifting())
    log_likelihood(Growth(9, 1.5, 4), threshold=1e-9, ess_threshold=0.5)
    monkeypatch.setattr(jit, "load", lambda name, _: pytest.fail(f"{name} was compiled"))
    for model in Drifting(1.7, 0.4), Drifting(0.7, 0.7, (5.0, -1.0, 0.7)), Drifting(pushes=(1.5, 2, 3)):
        assert log_likelihood(model) == pytest.approx(model.exact(), rel=1e-13)
    log_likelihood(Growth(3.3, 2.1, 7), threshold=1e-3, ess_threshold=0.8)


@pytest.mark.parametrize("divisor", [1.0, 2.0, 0.125, -4.0])
def test_values_that_simplify_the_code_give_the_right_answer(divisor):
    model = Drifting(divisor, sd=1.0)
    assert log_likelihood(model) == pytest.approx(model.exact(), rel=1e-13)


def test_a_prepared_filter_travels():
    prepared = CompiledFilter(Drifting(), Y, None, FilterOptions())
    copy = pickle.loads(pickle.dumps(prepared))
    np.testing.assert_array_equal(copy.run(20, [0]).estimate, prepared.run(20, [0]).estimate)


def test_preparing_loads_no_compiler():
    code = "import sys, pfcore.algorithms.particle.algorithm; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "llvmlite"} & set(modules)
