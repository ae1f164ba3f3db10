"""What travels between the driver and its workers, and which workers are refused."""

import pickle
import pickletools

import numpy as np
import pytest
import xarray as xr
from fixtures.bench import SMALL

import pfcore
from pfcore.cluster import dispatch, remote, watch
from pfcore.cluster.dispatch import Call, Dispatcher
from pfcore.cluster.remote import Packer, check_worker, installed
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.run import Run

DRIVER = installed()


def libraries_in(pickled):
    words = {argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)}
    return {word.partition(".")[0] for word in words} & {"xarray", "pandas", "zarr", "numcodecs", "dask"}


def own_filter(observations, n_particles):
    return observations[:, 0]


@pytest.fixture
def other_python(monkeypatch):
    """The driver claims to be another Python. Its worker, in this process, tells the truth."""
    for module in (dispatch, watch):
        monkeypatch.setattr(module, "installed", lambda: DRIVER | {"Python": "3.9"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pfcore": "0.0.1"}, "has pfcore 0.0.1, and this run needs"),
        ({"source": "abc"}, "has another commit or an edited copy of pfcore"),
        ({"Python": "3.99"}, "it has Python 3.99, and your own code can only be sent to Python 3"),
        ({"numpy": "1.26.4"}, "it has numpy 1.26.4, and pfcore needs 2"),
        ({"numpy": "30.0.0"}, "it has numpy 30.0.0, whose arrays"),
        ({"zarr": "2.18.7", "llvmlite": ""}, "it lacks llvmlite; it has zarr 2.18.7"),
    ],
)
def test_a_worker_that_cannot_work_is_named_with_the_reason(changes, message):
    with pytest.raises(pfcore.PfcoreError, match=f"worker tcp://node:1 .*{message}"):
        check_worker("tcp://node:1", DRIVER | changes, DRIVER, sends_code=True)


def test_newer_libraries_are_accepted_and_so_is_another_python_if_no_code_is_sent():
    newer = {"zarr": "3.40.0", "pandas": "9.0.0rc1", "scipy": "unknown", "Python": "3.99"}
    check_worker("tcp://node:1", DRIVER | newer, DRIVER, sends_code=False)


def test_another_python_is_refused_before_the_first_step_if_a_filter_is_the_user_s(
    client, other_python, tmp_path
):
    study = SMALL | {"filters": {"mine": {"algorithm": own_filter}}}
    before = client.cluster.scheduler.n_tasks
    with pytest.raises(
        pfcore.PfcoreError, match=r"worker tcp://\S+ cannot work .* only be sent to Python 3.9"
    ):
        pfcore.run_study(study, tmp_path, client)
    assert client.cluster.scheduler.n_tasks == before


def test_a_worker_that_the_driver_has_not_looked_at_refuses_code_by_itself(client, other_python):
    with Dispatcher(watch.Connection(client, 1, 60.0, "")) as dispatcher:
        dispatcher.submit("test", [Call(abs, (), (-1,), "", None)])
        assert [each.result for each in dispatcher.finished(60)] == [1]
        dispatcher.submit("test", [Call(lambda: 1, (), (), "", None)])
        with pytest.raises(pfcore.PfcoreError, match="it has Python"):
            list(dispatcher.finished(60))


def test_a_built_in_study_sends_only_plain_arrays_and_no_code(client, other_python, tmp_path, monkeypatch):
    travelled, dumps, ship = [], Packer.dumps, dispatch.ship
    monkeypatch.setattr(Packer, "dumps", lambda *given: travelled.append(x := dumps(*given)) or x)
    monkeypatch.setattr(dispatch, "ship", lambda *given: travelled.append(x := ship(*given)) or x)
    run_workflow(Run([SMALL], tmp_path, client), until="summarise_errors")
    assert any(b"summarise_arrays" in each for each in travelled)
    assert not set().union(*map(libraries_in, travelled))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_dataset_arrives_whole_without_its_encoding(tmp_path):
    coordinates = {
        "time": np.array(["2020-01-01", "2020-01-02"], "datetime64[s]"),
        "filter": np.array(["a", "é"], object),
        "weight": ("time", [1.0, 2.0], {"units": "kg"}),
        "seed": 3,
    }
    values = {"error": (("time", "filter"), np.eye(2, dtype="f4"), {"a": 1})}
    xr.Dataset(values, coordinates, {"study": {"n": [1]}}).to_zarr(tmp_path / "a.zarr")
    stored = xr.open_zarr(tmp_path / "a.zarr")
    assert libraries_in(pickle.dumps(stored)) >= {"xarray", "pandas", "zarr"}
    for value in (stored, stored["error"]):
        pickled = Packer().dumps([value])
        assert not libraries_in(pickled)
        xr.testing.assert_identical(pickle.loads(pickled)[0], value)


def test_an_unexplained_failure_names_the_libraries_that_differ():
    error = remote._portable(TypeError("odd"), "tcp://node:1", DRIVER | {"pandas": "2.2.3"})
    assert f"pandas {DRIVER['pandas']} against 2.2.3" in str(error)
