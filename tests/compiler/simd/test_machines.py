"""The same filters on other kinds of CPU, and with every memory access checked."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding

SCRIPT = """
import json, numpy as np, pfcore
from pfcore.algorithms.particle.options import FilterOptions
from fixtures.filters import CompiledFilter
from pfcore.compiler.resampling import COMPILED_SCHEMES as SCHEMES, scheme_routine
from pfcore.models import Benes, Growth
from pfcore.models.record import Clock
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.numerics.variates import fill_normal

y = 5 + 5 * np.sin(np.arange(12.0))[:, None]
y[4] = np.nan
everything = dict(proposal="auxiliary", move=2, mixing=0.5, ess_threshold=0.8, threshold=1e-3, max_redraws=5)
filters = [CompiledFilter(Growth(), y, ["x", "sin(x)"], FilterOptions(resampling=name)) for name in SCHEMES]
filters.append(CompiledFilter(Growth(), y, None, FilterOptions(resampling="branching", **everything)))
clock = Clock(horizon=1, steps=12)
filters.append(CompiledFilter(Benes(), y / 50, ["x**2"], FilterOptions(alpha=0.5, resampling="tree"), clock))
estimates = [f.run(n, range(3)).estimate.ravel() for f in filters for n in (1, 2, 15, 16, 17, 47, 1030)]
estimates += [f.run(40_001, [0]).estimate.ravel() for f in (filters[0], filters[2], filters[-2])]
kernels = filters[0].algorithm.engine(filters[0].record, 16).program.kernels(0)
routines = [compile_pass(kernels[name].plan).routine for name in ("predict", "estimate")]
listings = [routine.assembly() for routine in (*routines, fill_normal, scheme_routine("multinomial"))]
print(json.dumps({"estimates": np.concatenate(estimates).tolist(), "listings": listings}))
"""


def run(script=SCRIPT, **settings):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), **settings}
    return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)


def results(**settings):
    done = run(**settings)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def native():
    """Run with bounds checks, so that an access outside an array fails every test here."""
    return results(PFCORE_BOUNDSCHECK="1")["estimates"]


def test_the_bounds_check_can_fail():
    overrun = (
        "import numpy as np; from pfcore.compiler.numerics.variates import fill_uniform;"
        "fill_uniform(np.ones(64, np.int64), 16, np.zeros(32)[:15])"
    )
    assert run(overrun, PFCORE_BOUNDSCHECK="1").returncode < 0


@pytest.mark.slow
def test_a_generic_cpu_gives_the_same_estimates(native):
    generic = results(PFCORE_CPU="generic")
    np.testing.assert_allclose(generic["estimates"], native, rtol=1e-6, atol=1e-6)


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not binding.get_host_cpu_features().get("avx2"),
    reason="needs a CPU with AVX2",
)
@pytest.mark.slow
def test_haswell_runs_vector_code(native):
    haswell = results(PFCORE_CPU="haswell")
    np.testing.assert_allclose(haswell["estimates"], native, rtol=1e-6, atol=1e-6)
    # The model's own products, which the first listing holds, are never fused with a sum.
    for listing, product in zip(haswell["listings"], ["vmulpd", *["vfmadd"] * 3], strict=True):
        assert "zmm" not in listing
        assert sum(product in line and "ymm" in line for line in listing.splitlines()) >= 8
        assert "$exp" not in listing
        assert "$log" not in listing
    # cos(1.2 t) is computed once for a step, not once for each of a vector's lanes.
    assert haswell["listings"][0].count("$cos") == 1
