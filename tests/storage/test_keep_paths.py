"""Only the first replications keep their paths, and the accumulators still cover them all."""

import numpy as np
import pytest
import xarray as xr
from fixtures.bench import fill

from pfcore.analysis.statistics.truth import Truth
from pfcore.cluster import replications, tasks
from pfcore.cluster.driver import Order
from pfcore.storage import accumulators, layout
from pfcore.storage.inventory import progress
from pfcore.storage.stores import is_whole
from pfcore.study.datasets import make_records

PATHS = ["estimate", "ess", "redraws"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Eight replications to a block, and two blocks to a group."""
    monkeypatch.setattr(layout, "_block_rows", lambda _: 8)
    monkeypatch.setattr(accumulators, "_GROUP_BLOCKS", 2)


@pytest.fixture
def run(bench, client, tmp_path):
    """Fill a folder. Returns how many replications were computed, and the accumulator of the one cell."""

    def run(name="kept", orders=(2,), **changes):
        study = bench.study(**{"particles": [8], "replications": 45, "keep_paths": 10, **changes})
        zero = np.zeros((12, 1))
        truth = Truth(zero, zero, zero + 1, zero, 0.0, [], np.array(orders), np.array([]))
        order = Order(study, make_records(study), tmp_path / name, {(0, "plain"): truth})
        count = fill([order], client)
        stored = layout.stored_layout(order.folder)
        files = accumulators.AccumulatorFiles(order.folder, stored, order.fingerprints)
        assert is_whole(order.folder / layout.STORE)
        return count, files.merged(next(stored.cells()), replications.merge_arrays)

    return run


def opened(tmp_path, name="kept"):
    return xr.open_zarr(tmp_path / name / layout.STORE, chunks=None).load()


@pytest.mark.parametrize("longest", [1.0, 1e-9], ids=["whole blocks", "one replication a task"])
def test_the_accumulator_is_that_of_a_study_that_keeps_every_path(run, tmp_path, monkeypatch, longest):
    _, wanted = run("all", keep_paths=None)
    monkeypatch.setattr(tasks, "LONGEST_TASK_SECONDS", longest)
    count, found = run()
    assert count == 45
    np.testing.assert_equal(found, wanted)
    kept, whole = opened(tmp_path), opened(tmp_path, "all")
    xr.testing.assert_equal(kept.drop_vars(PATHS), whole.drop_vars(PATHS))
    xr.testing.assert_equal(kept.isel(replication=slice(10)), whole.isel(replication=slice(10)))
    assert kept["estimate"].isel(replication=slice(10, None)).isnull().all()
    assert len(list((tmp_path / "kept" / layout.STORE).glob("estimate/c.*"))) == 2
    assert sorted(path.name.split(".")[1] for path in tmp_path.glob("kept/accumulators/*/*")) == [
        "0-8", "16-32", "32-40", "40-45", "8-16"
    ]  # fmt: skip
    assert not list(tmp_path.glob("kept/shelf/*.held"))


def test_edits_compute_only_what_they_must(run, tmp_path, capsys):
    run()
    count, grown = run(replications=70)
    assert count == 25 and "computed again" not in capsys.readouterr().err
    for name, array in run("fresh", replications=70)[1].items():
        np.testing.assert_allclose(grown[name], array, rtol=1e-10, atol=1e-12)

    assert run(replications=70, keep_paths=20)[0] == 10
    assert "10 finished replications are computed again" in capsys.readouterr().err
    assert run(replications=70, keep_paths=3)[0] == 0
    assert opened(tmp_path)["estimate"].notnull().all("time").sum() == 20  # nothing is deleted
    assert run(replications=70, orders=(2, 4))[0] == 50
    assert run(replications=70)[0] == 0
    assert run(replications=67)[0] == 3  # of the last block, whose accumulator covered more
    assert run(replications=70, keep_paths=None)[0] == 50
    run("all", replications=70, keep_paths=None)
    xr.testing.assert_equal(opened(tmp_path), opened(tmp_path, "all"))


@pytest.mark.parametrize(
    ("pattern", "lost"),
    [
        ("accumulators/*/*.0-8.*", 0),
        ("accumulators/*/*.8-16.*", 6),
        ("accumulators/*/*.16-32.*", 16),
        ("replications.zarr/estimate/c.0.0.0.1.*", 2),
        ("replications.zarr/log_likelihood/c.0.0.0.3", 8),
    ],
)
def test_a_damaged_file_costs_only_what_it_held(run, tmp_path, pattern, lost):
    _, wanted = run()
    before = opened(tmp_path)
    (path,) = (tmp_path / "kept").glob(pattern)
    path.write_bytes(path.read_bytes()[:-1])
    count, found = run()
    assert count == lost
    np.testing.assert_equal(found, wanted)
    xr.testing.assert_equal(opened(tmp_path), before)


def test_paths_of_an_unfinished_block_outlive_an_interrupt(run, bench, tmp_path, monkeypatch):
    _, wanted = run("undisturbed", replications=8, keep_paths=2)
    monkeypatch.setattr(tasks, "LONGEST_TASK_SECONDS", 1e-9)
    calls = iter(range(5))

    def advance(*_):
        if next(calls) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("pfcore.cluster.progress.ProgressBar.advance", advance)
        run(replications=8, keep_paths=2)
    assert progress(bench.study(particles=[8], replications=8, keep_paths=2), tmp_path / "kept") == (5, 8)
    count, found = run(replications=8, keep_paths=2)
    assert count == 3
    np.testing.assert_equal(found, wanted)


def test_runs_that_other_streams_replace_are_accumulated_anew(run, tmp_path, monkeypatch):
    run()
    for module in ("storage.inventory", "storage.writer", "cluster.replications"):
        monkeypatch.setattr(f"pfcore.{module}.STREAM_VERSION", 99)
    (tmp_path / "kept/replications.zarr/status/c.0.0.0.3").unlink()
    assert run()[0] == 16
    assert len(list(tmp_path.glob("kept/accumulators/*/*.16-32.99"))) == 1
