from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pfcore import PfcoreError
from pfcore.storage.stores import is_whole, open_store, write_store
from pfcore.version import FORMAT_VERSION, __version__


@pytest.fixture
def dataset():
    return xr.Dataset(
        {
            "all_fill": ("name", [np.nan, np.nan]),
            "zeros": ("name", np.zeros(2, "int8")),
            "flag": ("name", [True, False]),
            "verdict": ("name", ["confirmed", ""]),
            "empty": (("name", "nothing"), np.empty((2, 0))),
            "scalar": 1.5,
        },
        {"name": ["<b>", "Beneš"]},
        {"method": "grid"},
    )


def test_a_store_opens_with_xarray_alone(bench, dataset, tmp_path):
    study, path = bench.study(), tmp_path / "new folder" / "a.zarr"
    write_store(dataset.isel(name=[0]), path, study)
    write_store(dataset, path, study)
    found = bench.open(path)
    for name, variable in dataset.variables.items():
        np.testing.assert_array_equal(found[name].values.tolist(), variable.values.tolist())
    assert found.attrs == {
        "method": "grid",
        "format_version": FORMAT_VERSION,
        "pfcore_version": __version__,
        "study": study.resolved(),
    }
    assert [each.name for each in path.parent.iterdir()] == ["a.zarr"]
    write_store(open_store(path), tmp_path / "copy.zarr", study)
    xr.testing.assert_identical(bench.open(tmp_path / "copy.zarr"), found)


@pytest.mark.parametrize("name", ["run #2", "why?", "a::b", "~"])
def test_a_folder_is_never_taken_for_a_url(bench, dataset, tmp_path, monkeypatch, name):
    study = bench.study()
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setenv("HOME", str(here / "home"))
    write_store(dataset, path := Path(name, "a.zarr"), study)
    assert [each.name for each in here.iterdir()] == [name]
    found = open_store(path)
    monkeypatch.chdir(tmp_path)  # the values are read after this
    assert found["flag"].values.tolist() == [True, False]


def test_the_loss_of_any_file_is_noticed(bench, dataset, tmp_path):
    path = tmp_path / "a.zarr"
    assert not is_whole(path)
    write_store(dataset, path, bench.study())
    for file in [each for each in path.rglob("*") if each.is_file()]:
        assert is_whole(path)
        content = file.read_bytes()
        file.write_bytes(content[:-2])
        assert not is_whole(path), file
        file.unlink()
        assert not is_whole(path), file
        file.write_bytes(content)


def test_a_failed_write_keeps_the_old_store(bench, dataset, tmp_path):
    write_store(dataset, tmp_path / "a.zarr", bench.study())
    with pytest.raises(TypeError):
        write_store(dataset.assign_attrs(bad=object()), tmp_path / "a.zarr", bench.study())
    assert is_whole(tmp_path / "a.zarr")


def test_a_missing_store_and_an_impossible_place_are_told(bench, dataset, tmp_path):
    with pytest.raises(PfcoreError, match="does not exist"):
        open_store(tmp_path / "a.zarr")
    (tmp_path / "file").touch()
    with pytest.raises(PfcoreError, match="cannot write results"):
        write_store(dataset, tmp_path / "file" / "a.zarr", bench.study())
