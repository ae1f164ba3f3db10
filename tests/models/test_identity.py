"""A model that the first release traced correctly keeps its digests, so its stored studies extend."""

import hashlib
import pickle
import runpy
import sys
from pathlib import Path

import pytest

from pfcore.compiler.models.traced import trace_model
from pfcore.models import BUILT_IN

RELEASED = {
    "Plain": "66dba8850ff34bf6",
    "Looping": "012e3b6bb1074595",
    "Own": "8fe7f717251b35eb",
    "Switching": "3d13c1780332c026",
}


BUILT_IN_DIGESTS = {
    "growth": "ce8cd18bd31ed09e",
    "linear_gaussian": "f6af64772e1fdeaa",
    "growth_laplace": "c3b851e41cd402e9",
    "growth_uniform": "fc664b72c7315f98",
    "hidden_markov": "b716bebb0154a770",
    "stochastic_volatility": "8432e4083cfc2134",
    "bearings_only": "84a0decd98dc007b",
    "benes": "baf8b11730fba1b5",
    "ornstein_uhlenbeck": "6cf983cba5a4bcc1",
}
GALLERY_DIGESTS = {
    "Epidemic": "7da52a8946568d20",
    "Lorenz": "4f9cd188b9ebf318",
    "Manoeuvre": "f0d91f6d3f79a811",
    "Population": "49e2f3122db6d0e4",
    "Robot": "bf2447ced04e5b8f",
    "Terrain": "c21638c6a32d5582",
    "Volatility": "f430b66a756ef8c2",
}


def digest_of(model):
    # Plain pickle cannot find classes that were made by runpy, so the traced model holds none of them.
    traced = pickle.loads(pickle.dumps(trace_model(model)))
    return hashlib.sha256(repr([traced.digest, *traced.optional_digests]).encode()).hexdigest()[:16]


@pytest.mark.parametrize("name", RELEASED)
def test_digests_are_as_released(name):
    if name == "Looping" and sys.version_info >= (3, 14):
        pytest.xfail("Python 3.14 does not copy the test of a `while` loop, so one turn fewer is unrolled")
    model = runpy.run_path(str(Path(__file__).with_name("released_models.py")))[name]()
    assert digest_of(model) == RELEASED[name]


@pytest.mark.parametrize("name", BUILT_IN_DIGESTS)
def test_built_in_digests_are_as_released(name):
    assert digest_of(BUILT_IN[name]()) == BUILT_IN_DIGESTS[name]


@pytest.mark.parametrize("name", GALLERY_DIGESTS)
def test_gallery_digests_are_as_released(name):
    path = Path(__file__).parents[2] / "config" / "gallery" / name.lower() / "model.py"
    assert digest_of(runpy.run_path(str(path))[name]()) == GALLERY_DIGESTS[name]
