"""Every error and warning of the package reaches another process unchanged."""

import ast
import copy
import importlib
import inspect
import pickle
from pathlib import Path

import pytest
from distributed.protocol.pickle import dumps

import pfcore
from pfcore.errors import located


def error_classes():
    root, found = Path(pfcore.__file__).parent, []
    for path in sorted(root.rglob("*.py")):
        text = path.read_text()
        if "\nclass " not in text:
            continue
        names = [node.name for node in ast.parse(text).body if isinstance(node, ast.ClassDef) and node.bases]
        if names:
            parts = path.relative_to(root.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            found += [kind for name in names if issubclass(kind := getattr(module, name), Exception)]
    return found


def example(kind):
    if not inspect.isfunction(kind.__init__):
        return kind("the cause")
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    numeric = ("int", "float")
    return kind(*(3 if any(word in str(p.annotation) for word in numeric) else p.name for p in parameters))


def test_every_error_and_warning_survives_pickling():
    kinds = error_classes()
    assert {"PfcoreWarning", "ModelError", "Impossible", "KeyProblem"} <= {kind.__name__ for kind in kinds}
    for kind in kinds:
        error = example(kind)
        error.add_note("on a worker")
        through_dask = pickle.loads(dumps(error))
        for twin in (pickle.loads(pickle.dumps(error)), copy.copy(error), through_dask):
            assert (type(twin), str(twin), vars(twin)) == (kind, str(error), vars(error))


def test_the_place_and_the_time_of_an_impossible_observation_survive():
    model = pfcore.models.HiddenMarkov()
    with pytest.raises(pfcore.PfcoreError, match="probability zero") as caught, located("record 2"):
        pfcore.exact_filter(model, [1e200])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
