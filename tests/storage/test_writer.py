"""Nothing finished is lost or computed twice."""

import itertools
import json
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pfcore import PfcoreError
from pfcore.cluster.settings import ClusterSettings
from pfcore.storage import layout, writer
from pfcore.storage.accumulators import read_costs
from pfcore.storage.inventory import progress, shows_study
from pfcore.storage.stores import is_whole

# Reaching it would fail, so a run that is sent here shows that it started no cluster.
NOWHERE = object()
TWO_FILTERS = {"modified": {"threshold": 1e-4}, "plain": {}}


@pytest.fixture
def small_blocks(monkeypatch):
    """Eight replications to a block, so that a small study has several."""
    monkeypatch.setattr(layout, "_block_rows", lambda _: 8)


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_the_store_is_the_documented_one(bench, client):
    assert bench.run(client) == 40
    bench.check()
    found = bench.open()
    assert set(found.data_vars) == {"estimate", "redraws", "ess", "log_likelihood", "exhausted", "status"}
    assert found["estimate"].dims == ("record", "filter", "n_particles", "replication", "time", "functional")
    assert list(found["time"].values) == list(range(1, 13))
    assert all("long_name" in variable.attrs for variable in found.variables.values())
    assert found.attrs["study"] == bench.study().resolved()
    assert found.attrs["complete"] is True


def test_a_second_run_touches_nothing(bench, client):
    bench.run(client)
    before = files(bench.folder)
    assert bench.run(NOWHERE) == 0
    assert files(bench.folder) == before


def test_other_moments_or_filter_names_compute_nothing(bench, client):
    bench.run(client)
    changes = {"moments": [3], "filters": {"renamed": {}}}
    assert not shows_study(bench.study(**changes), bench.folder)
    assert bench.run(NOWHERE, **changes) == 0
    assert shows_study(bench.study(**changes), bench.folder)
    assert bench.open().attrs["study"]["moments"] == [3]
    bench.check(**changes)


@pytest.mark.usefixtures("small_blocks")
def test_growing_shrinking_and_growing_back(bench, client, tmp_path):
    large = {
        "replications": 50,
        "particles": [8, 16, 32],
        "filters": TWO_FILTERS,
        "records": {"simulate": 2, "steps": 12},
    }
    tiny = {"replications": 3, "particles": [16]}
    bench.run(client)
    assert progress(bench.study(**large), bench.folder) == (40, 600)
    assert bench.run(client, **large) == 560
    bench.check(**large)
    grown = bench.open()

    assert bench.run(NOWHERE, **tiny) == 0
    bench.check(**tiny)
    assert progress(bench.study(**large), bench.folder) == (600, 600)
    assert bench.run(NOWHERE, **large) == 0
    xr.testing.assert_identical(bench.open(), grown)

    fresh = type(bench)(tmp_path / "fresh")
    fresh.run(client, **large)
    xr.testing.assert_identical(fresh.open(), grown)


def test_a_long_replication_is_cut_along_time(bench, client, monkeypatch):
    monkeypatch.setattr(layout, "_USUAL_BLOCK_BYTES", 80)
    monkeypatch.setattr(layout, "_LARGEST_CHUNK_BYTES", 80)
    changes = {"replications": 2, "functionals": ["x", "x**2"], "records": {"simulate": 1, "steps": 13}}
    bench.run(client, particles=[32], **changes)
    assert bench.run(client, **changes) == 2
    assert bench.open()["estimate"].encoding["chunks"] == (1, 1, 1, 1, 5, 2)
    bench.check(**changes)


@pytest.mark.parametrize("steps", [10, 250, 1000, 3000])
def test_a_hundred_thousand_replications_make_few_files(bench, steps):
    plan = layout.layout_of(
        bench.study(particles=[100], replications=10**5, records={"simulate": 1, "steps": steps})
    )
    assert sum(len(plan.chunks(cell, block)) for cell in plan.cells() for block in plan.blocks) < 1900


DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "zeroed": lambda path: path.write_bytes(bytes(4)),
    "flipped": lambda path: path.write_bytes(bytes(b ^ (i == 20) for i, b in enumerate(path.read_bytes()))),
}


@pytest.mark.usefixtures("small_blocks")
def test_a_damaged_chunk_costs_its_block(bench, client):
    bench.run(client)
    for array, damage in zip(layout.ARRAYS, itertools.cycle(DAMAGE.values())):
        damage(next((bench.store / array).glob("c.0.0.1.1*")))
        assert not is_whole(bench.store)
        assert progress(bench.study(), bench.folder) == (32, 40)
        assert bench.run(client) == 8
    bench.check()


def test_xarray_alone_refuses_a_truncated_chunk(bench, client):
    bench.run(client)
    DAMAGE["truncated"](bench.store / "estimate/c.0.0.0.0.0.0")
    with pytest.raises(ValueError, match="checksum"):
        bench.open()


def test_damaged_metadata_costs_nothing(bench, client):
    bench.run(client)
    names = ["zarr.json", "estimate/zarr.json", "filter/c.0", "time/c.0"]
    for name, damage in itertools.product(names, ["deleted", "truncated"]):
        DAMAGE[damage](bench.store / name)
        assert not is_whole(bench.store)
        assert bench.run(NOWHERE) == 0
    bench.check()


def test_a_deleted_store_is_computed_again(bench, client):
    bench.run(client)
    shutil.rmtree(bench.store)
    assert bench.run(client) == 40
    bench.check()


def test_an_unfinished_store_is_marked(bench, client):
    bench.run(client)
    bench.writer(bench.study(replications=30))
    found = bench.open()
    assert found.attrs["complete"] is False
    assert not is_whole(bench.store)
    assert (found["status"].values == [1] * 20 + [0] * 10).all()
    assert found["estimate"].isel(replication=slice(20, None)).isnull().all()


class Killed(BaseException):
    pass


def killed_at(step, monkeypatch, action):
    """Run `action` up to its rename number `step`. Every change to the store is a rename."""
    count, rename = itertools.count(), os.replace

    def replace(source, target):
        if next(count) >= step:
            raise Killed
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        try:
            action()
        except Killed:
            return True
    return False


def test_a_kill_at_any_point_of_a_new_layout_loses_nothing(bench, client, tmp_path, monkeypatch):
    old, new = bench.study(), bench.study(particles=[4, 8])
    bench.run(client)
    original = shutil.copytree(bench.folder, tmp_path / "original")
    chunks = {path.relative_to(original): path.read_bytes() for path in original.rglob("c.*")}
    for step in itertools.count():
        shutil.rmtree(bench.folder)
        shutil.copytree(original, bench.folder)
        if not killed_at(step, monkeypatch, lambda: bench.writer(new)):
            break
        assert is_whole(bench.store) == (step == 0)
        assert progress(new, bench.folder) == (20, 40)
        assert not bench.writer(old).missing
        assert {path: (bench.folder / path).read_bytes() for path in chunks} == chunks
    assert step > 24  # 16 chunks shelved and 8 brought back


def test_a_kill_while_a_block_is_extended_keeps_its_earlier_rows(bench, client, monkeypatch):
    bench.run(client, particles=[8])
    study = bench.study(particles=[8], replications=21)
    wrong = {name: np.ones_like(each.values[0, 0, 0, :1]) for name, each in bench.open().items()}
    for step in range(len(layout.ARRAYS)):
        opened = bench.writer(study)
        (cell,) = opened.missing
        assert killed_at(step, monkeypatch, lambda w=opened, c=cell: w.add(c, np.array([20]), wrong, 1.0))
        assert progress(study, bench.folder) == (20, 21)
    assert bench.run(client, particles=[8], replications=21) == 1
    bench.check(particles=[8], replications=21)


def test_a_full_disk_is_told(bench, client, monkeypatch):
    bench.run(client)
    values = {name: each.values[0, 0, 0, :1] for name, each in bench.open().items()}
    opened = bench.writer(bench.study(replications=21))
    if not os.access("/dev/full", os.W_OK):
        pytest.skip("this system has no /dev/full")
    with monkeypatch.context() as patch:
        patch.setattr("pfcore.storage.files.create", lambda _: Path("/dev/full").open("wb"))  # noqa: SIM115
        with pytest.raises(PfcoreError, match="the disk is full; make room and run the same command again"):
            opened.add(next(iter(opened.missing)), np.array([20]), values, 1.0)
    assert bench.run(client, replications=21) == 2
    bench.check(replications=21)


def test_a_run_that_hits_a_quota_resumes_once_there_is_room(bench, client):
    bench.run(client)
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, hard))
    try:
        with pytest.raises(PfcoreError, match=r"cannot write results.*make room"):
            bench.run(client, replications=3000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert not is_whole(bench.store)
    assert 0 < bench.run(client, replications=3000) <= 6000 - 40
    bench.check(replications=3000)


def test_replications_remember_their_streams(bench, client, monkeypatch, capsys):
    bench.run(client)
    first = writer.STREAM_VERSION
    monkeypatch.setattr(writer, "STREAM_VERSION", first + 1)
    assert bench.run(client, replications=25) == 10
    assert f"other random streams (40 with version {first})" in capsys.readouterr().err
    assert bench.open().attrs["stream_versions"] == [first, first + 1]
    assert (bench.open(group="provenance")["stream_version"].values == [first] * 20 + [first + 1] * 5).all()


def test_costs_follow_their_cells(bench, client):
    bench.run(client, particles=[8, 32])
    before = read_costs(bench.folder)
    bench.run(client, particles=[8, 16, 32], filters=TWO_FILTERS)
    after = read_costs(bench.folder)
    assert after.dims == ("record", "filter", "n_particles")
    assert (after > 0).all()
    xr.testing.assert_identical(after.sel(filter=["plain"], n_particles=[8, 32]), before)
    (bench.folder / "costs.jsonl").write_text('["cut sh')
    assert read_costs(bench.folder).isnull().all()
    bench.run(client, particles=[8, 64])
    assert read_costs(bench.folder).notnull().values.tolist() == [[[False, True]]]


def test_a_stored_replication_has_its_cost_whenever_the_run_is_killed(bench, client):
    bench.run(client, particles=[8])
    values = {name: each.values[0, 0, 0] for name, each in bench.open().items()}
    opened = bench.writer(bench.study(particles=[16]))
    opened.add(next(iter(opened.missing)), np.arange(20), values, 5.0)  # and no flush
    assert progress(bench.study(particles=[16]), bench.folder) == (20, 20)
    assert read_costs(bench.folder).item() == 0.25


def test_a_later_format_is_left_alone(bench, client):
    bench.run(client)
    root = json.loads((bench.store / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (bench.store / "zarr.json").write_text(json.dumps(root))
    before = files(bench.folder)
    with pytest.raises(PfcoreError, match="Upgrade pfcore"):
        bench.run(ClusterSettings())
    assert files(bench.folder) == before


def test_an_optional_output_comes_and_goes_with_its_filter(bench, client):
    bench.run(client)
    both = {"filters": {"with bars": {"variance": "chan_lai"}, "plain": {}}}
    assert bench.run(client, **both) == 40
    bench.check(**both)
    variance = bench.open()["estimate_variance"]
    assert variance.sel(filter="plain").isnull().all() and (variance.sel(filter="with bars") >= 0).all()
    assert bench.run(NOWHERE) == 0
    assert "estimate_variance" not in bench.open(consolidated=False)
    assert bench.run(NOWHERE, **both) == 0
    xr.testing.assert_identical(bench.open()["estimate_variance"], variance)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("replications.zarr/zarr.json", '"identity": "', '"identity": "0'),
        ("replications.zarr/zarr.json", '"data_type": "float64"', '"data_type": "int64"'),
        ("shelf/records.json", '["', '["0'),
    ],
)
def test_metadata_that_is_damaged_but_readable_costs_nothing(bench, client, name, old, new):
    bench.run(client)
    text = (bench.folder / name).read_text()
    assert old in text
    (bench.folder / name).write_text(text.replace(old, new, 1))
    assert is_whole(bench.store) == name.startswith("shelf")
    assert bench.run(NOWHERE) == 0
    bench.check()


def test_a_chunk_that_goes_during_a_run_is_missed(bench, client):
    bench.run(client)
    opened = bench.writer(bench.study())
    (bench.store / "ess/c.0.0.1.0.0").unlink()
    with pytest.raises(PfcoreError, match="20 replications were deleted or damaged during the run"):
        opened.finish()
    assert bench.open().attrs["complete"] is False
