"""A chunk that is sound in itself, but stale or in the wrong place, is never read as data."""

import shutil

import numpy as np
import pytest

from pfcore.storage.inventory import progress
from pfcore.storage.stores import is_whole

THRESHOLD = {"filters": {"modified": {"threshold": 0.1, "max_redraws": 2}}, "particles": [2]}


@pytest.mark.parametrize("array", ["estimate", "redraws", "exhausted", "provenance/stream_version"])
def test_a_chunk_older_than_its_status_costs_only_the_rows_that_it_lacks(bench, client, array):
    """As after a power cut, or in a backup that was taken during a run."""
    bench.run(client, **THRESHOLD)
    (path,) = (bench.store / array).glob("c.*")
    earlier = path.read_bytes()
    bench.run(client, replications=30, **THRESHOLD)
    grown = bench.open().isel(replication=slice(20, None))
    lacking = 10 if array not in grown else np.count_nonzero(grown[array].values.reshape(10, -1).any(axis=1))
    assert lacking
    path.write_bytes(earlier)
    assert not is_whole(bench.store)
    assert bench.run(client, replications=30, **THRESHOLD) == lacking
    bench.check(replications=30, **THRESHOLD)


def test_a_grown_study_copied_over_its_earlier_folder(bench, client, tmp_path):
    """A copy deletes nothing, so the old chunks of N = 32 stay in the place that is now N = 16's."""
    grown = {"particles": [8, 16, 32]}
    bench.run(client)
    elsewhere = type(bench)(shutil.copytree(bench.folder, tmp_path / "cluster" / "small"))
    elsewhere.writer(bench.study(**grown))
    shutil.copytree(elsewhere.folder, bench.folder, dirs_exist_ok=True)
    assert progress(bench.study(**grown), bench.folder) == (40, 60)
    assert bench.run(client, **grown) == 20
    bench.check(**grown)


def test_a_shelf_left_by_another_study_is_not_mixed_in(bench, client, tmp_path):
    bench.run(client)
    bench.run(client, particles=[8])
    other = type(bench)(tmp_path / "other")
    other.run(client, seed=8, particles=[8])
    shutil.rmtree(bench.store)
    shutil.copytree(other.store, bench.store)
    assert bench.run(client, seed=8) == 20
    bench.check(seed=8)


def test_a_stale_shelf_does_not_replace_later_work(bench, client, tmp_path):
    bench.run(client)
    bench.run(client, particles=[8])
    shelf = shutil.copytree(bench.folder / "shelf", tmp_path / "shelf")
    bench.run(client, replications=30)
    shutil.copytree(shelf, bench.folder / "shelf", dirs_exist_ok=True)
    assert bench.run(client, replications=30) == 0
    bench.check(replications=30)
