"""Old results are never mixed in and never deleted."""

import pytest
from fixtures.bench import fill

from pfcore.cluster.driver import Order
from pfcore.storage.archive import archive_if_changed
from pfcore.storage.inventory import progress
from pfcore.storage.layout import SPARE_LAYOUT
from pfcore.study.datasets import make_records

CHANGES = {
    "seed": {"seed": 8},
    "parameters": {"model": {"name": "growth", "parameters": {"process_variance": 3}}},
    "record": {"records": {"simulate": 1, "steps": 13}},
    "functionals": {"functionals": ["x**2"]},
}


@pytest.mark.parametrize("changes", CHANGES.values(), ids=CHANGES)
def test_a_change_sets_the_folder_aside_and_undoing_it_brings_it_back(bench, client, changes, capsys):
    bench.run(client)
    (bench.folder / "notes.txt").write_text("mine")
    assert progress(bench.study(**changes), bench.folder) == (0, 40)
    assert bench.run(client, **changes) == 40
    aside = bench.folder.with_name("small.aside-1")
    assert f"set aside in {aside}" in capsys.readouterr().err
    bench.check(**changes)
    bench.check(aside / "replications.zarr")

    assert progress(bench.study(), bench.folder) == (40, 40)
    assert bench.run(client) == 0
    assert (bench.folder / "notes.txt").read_text() == "mine"
    bench.check()
    bench.check(bench.folder.with_name("small.aside-2") / "replications.zarr", **changes)


def test_a_filter_that_changes_under_its_name_is_computed_anew(bench, client):
    old = {"filters": {"plain": {}, "other": {"resampling": "systematic"}}}
    new = {"filters": {"plain": {}, "other": {"resampling": "stratified"}}, "replications": 21}
    bench.run(client, **old)
    assert archive_if_changed(bench.study(**new), bench.folder)
    assert bench.run(client, **new) == 42 + 2
    bench.check(**new)
    (copy,) = bench.folder.parent.glob("small.before-*")
    bench.check(copy / "replications.zarr", **old)
    assert bench.run(client, **old) == 0
    bench.check(**old)


def test_chunks_of_unknown_origin_are_not_trusted(bench, client):
    bench.run(client)
    (bench.store / "zarr.json").unlink()
    (bench.folder / "shelf/layout.json").write_text("")
    assert bench.run(client, seed=8) == 40
    bench.check(seed=8)
    assert any(bench.folder.with_name("small.aside-1").rglob("c.*"))


def test_a_folder_without_replications_is_left_alone(bench):
    assert archive_if_changed(bench.study(), bench.folder) == []
    assert progress(bench.study(), bench.folder) == (0, 40)
    assert not bench.folder.parent.exists()


def test_a_record_that_is_simulated_otherwise_is_not_mixed_in(bench, client, capsys):
    """The same seed can give another record on another type of CPU, or with later random streams."""
    two = {"records": {"simulate": 2, "steps": 12}}
    bench.run(client, **two)
    bench.run(client)  # the second record now waits on the shelf
    study = bench.study(**two)
    records = make_records(study)
    records["observation"][1, -1] += 1e-9
    assert fill([Order(study, records, bench.folder)], client) == 80
    kept = bench.folder.with_name("small.before-1")
    assert f"set aside in {kept}" in capsys.readouterr().err
    bench.check(kept / "replications.zarr")
    assert fill([Order(study, records, bench.folder)], client) == 0


def test_a_folder_that_is_a_link_stays_one(bench, client, tmp_path):
    (tmp_path / "scratch").mkdir()
    bench.folder.parent.mkdir()
    bench.folder.symlink_to(tmp_path / "scratch")
    bench.run(client)
    assert bench.run(client, seed=8) == 40
    bench.check(tmp_path / "scratch" / "replications.zarr", seed=8)
    assert bench.run(client) == 0
    bench.check()


def test_a_kill_while_the_store_is_laid_out_sets_nothing_aside(bench):
    bench.writer(study := bench.study())
    for last_written in (bench.store / "zarr.json", bench.folder / SPARE_LAYOUT):
        last_written.unlink()
    assert not bench.writer(study).news
    assert not list(bench.folder.parent.glob("*.aside-*"))
