"""A model that the first release traced correctly keeps its digests, so its stored studies extend."""

import hashlib
import pickle
import runpy
from pathlib import Path

import pytest

from pfcore.compiler.models.traced import trace_model

RELEASED = {
    "Plain": "66dba8850ff34bf6",
    "Looping": "012e3b6bb1074595",
    "Own": "8fe7f717251b35eb",
    "Switching": "3d13c1780332c026",
}


@pytest.mark.parametrize("name", RELEASED)
def test_digests_are_as_released(name):
    # Plain pickle cannot find classes that were made this way, so the traced model holds none of them.
    model = runpy.run_path(str(Path(__file__).with_name("released_models.py")))[name]()
    traced = pickle.loads(pickle.dumps(trace_model(model)))
    digests = repr([traced.digest, *traced.optional_digests])
    assert hashlib.sha256(digests.encode()).hexdigest()[:16] == RELEASED[name]
