"""What an edit or an accident makes a run do again, and what `open_results` says meanwhile."""

import asyncio
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore.cluster.settings import ClusterSettings
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.run import Run
from pfcore.storage.stores import write_store
from pfcore.storage.task_results import TaskResults
from pfcore.study import revisions
from pfcore.study.datasets import make_records
from pfcore.study.loading import load_study

EVERYTHING = ["records", "reference", "replications", "losses", "summary", "report"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, write_study, client):
    home = tmp_path_factory.mktemp("finished")
    pfcore.run_study(write_study(home), results=home / "results", client=client)
    return home


@pytest.fixture
def folder(finished, tmp_path, monkeypatch):
    """A copy of the finished study's results, with its study file in the working folder."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "results" / "walk"


def steps_left() -> list[str]:
    return [job.step for job in Run(["study.yaml"], "results", ClusterSettings()).left]


def run_steps(client, until: str | None = None) -> None:
    """Begin a run, and stop after this rule, or before the first."""
    run = Run(["study.yaml"], "results", client)
    if until:
        run_workflow(run, cores=1, until=until)
    else:
        with run.claim(cores=1):
            pass


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"particles": [512, 32, 128]}, []),
        ({"replications": 50}, EVERYTHING[2:]),
        ({"filters": {"plain": {}}}, EVERYTHING[2:]),
        ({"reference": "grid"}, EVERYTHING[1:]),
        ({"seed": 8}, EVERYTHING),
        ({"functionals": ["x**2"]}, EVERYTHING),
        ({"records": {"simulate": 2, "steps": 20}}, EVERYTHING),
        ({"model": {"name": "model.py:Walk", "parameters": {"sd": 2}}}, EVERYTHING),
    ],
    ids=str,
)
def test_an_edit_outdates_just_what_depends_on_it(folder, write_study, tmp_path, changes, expected):
    write_study(tmp_path, **changes)
    assert steps_left() == expected


def test_the_losses_are_put_together_again_from_their_finished_tasks(folder, client, monkeypatch):
    before = xr.load_dataset(folder / "losses.zarr")
    assert before["rare_moment"].notnull().any()
    summary = xr.load_dataset(folder / "summary.zarr")
    np.testing.assert_array_equal(summary["rare_moment"], before["rare_moment"].sel(order=[2]))
    shutil.rmtree(folder / "losses.zarr")
    assert steps_left() == EVERYTHING[3:]
    computed = []
    monkeypatch.setattr(TaskResults, "put", lambda _, key, result: computed.append(key))
    run_steps(client, "examine_losses")
    xr.testing.assert_identical(xr.load_dataset(folder / "losses.zarr"), before)
    assert not computed


@pytest.mark.parametrize("harm", ["delete", "truncate"])
@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("records.zarr/observation/c*", EVERYTHING),
        ("reference.zarr/expectation/c*", ["reference", *EVERYTHING[3:]]),
        ("reference.zarr/zarr.json", ["reference", *EVERYTHING[3:]]),
        ("replications.zarr/estimate/c*", ["replications", *EVERYTHING[4:]]),
        ("replications.zarr/zarr.json", ["replications", *EVERYTHING[4:]]),
        ("summary.zarr/slope/c*", EVERYTHING[4:]),
        ("report.html", ["report"]),
        ("rates.csv", ["report"]),
        ("figures/*.png", ["report"]),
        ("steps/records.json", EVERYTHING),
    ],
)
def test_a_harmed_file_is_noticed(folder, pattern, expected, harm):
    path = min(folder.glob(pattern))
    if harm == "delete":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[:-3])
    assert steps_left() == expected
    if ".zarr" in pattern:
        with pytest.raises(pfcore.PfcoreError, match=pattern.partition("/")[0]):
            pfcore.open_results(folder)
        tree = pfcore.open_results(folder, unfinished=True)
        assert tree.attrs["incomplete"] == [pattern.partition(".")[0]]
        assert pattern.partition(".")[0] not in tree


def test_harmed_results_are_remade_as_they_were(folder, finished, client):
    shutil.rmtree(folder / "reference.zarr")
    min(folder.glob("replications.zarr/estimate/c*")).write_bytes(b"")
    (folder / "report.html").unlink()
    remade = pfcore.run_study("study.yaml", client=client)
    original = pfcore.open_results(finished / "results" / "walk")
    for name in ("records", "reference", "replications"):
        xr.testing.assert_identical(remade[name].to_dataset(), original[name].to_dataset())
    xr.testing.assert_identical(remade["summary"]["error_moment"], original["summary"]["error_moment"])
    assert (folder / "report.html").exists()
    assert steps_left() == []


def test_other_moments_need_no_filter_no_reference_and_no_cluster(
    folder, write_study, stamps, tmp_path, client
):
    def chunks():
        return {name: stamps(folder / f"{name}.zarr", "c.*") for name in EVERYTHING[:3]}

    before, tasks = chunks(), client.cluster.scheduler.n_tasks
    results = pfcore.run_study(write_study(tmp_path, moments=[1, 4]), client=client)
    assert all(before.values()) and chunks() == before
    assert client.cluster.scheduler.n_tasks == tasks
    assert results["summary"]["order"].values.tolist() == [1, 4]
    assert [node.attrs["study"]["moments"] for node in results.children.values()] == [[1, 4]] * 4
    assert steps_left() == []


def test_an_edited_model_sets_the_whole_folder_aside_until_the_edit_is_undone(
    folder, stamps, tmp_path, client
):
    (folder / "notes.txt").write_text("mine")
    before, model = stamps(folder), tmp_path / "model.py"
    source = model.read_text()
    model.write_text(source.replace("0.9", "0.5"))
    run_steps(client, "run_replications")
    aside = folder.with_name("walk.aside-1")
    assert stamps(aside) == before
    old, new = pfcore.open_results(aside), pfcore.open_results(folder, unfinished=True)
    assert (old["replications"]["estimate"] != new["replications"]["estimate"]).all()

    model.write_text(source)
    pfcore.run_study("study.yaml", client=client)
    assert stamps(folder) == before


def test_a_report_kept_without_its_replications_is_set_aside_too(folder, write_study, tmp_path, client):
    shutil.rmtree(folder / "replications.zarr")
    write_study(tmp_path, seed=8)
    run_steps(client)
    assert (folder.with_name("walk.aside-1") / "report.html").exists()
    assert not (folder / "report.html").exists()


def test_a_sweep_and_a_single_study_never_share_a_folder(folder, write_study, stamps, tmp_path, client):
    before, sweep = stamps(folder), {"model.parameters.sd": [1, 2]}
    write_study(tmp_path, sweep=sweep)
    run_steps(client)
    assert stamps(folder.with_name("walk.aside-1")) == before
    (folder / "notes.txt").write_text("of the sweep")

    write_study(tmp_path, sweep=sweep, seed=8)
    run_steps(client)
    assert not (folder / "notes.txt").exists()
    write_study(tmp_path)
    pfcore.run_study("study.yaml", client=client)
    assert stamps(folder) == before
    write_study(tmp_path, sweep=sweep)
    run_steps(client)
    assert (folder / "notes.txt").exists()


def test_a_linked_folder_is_set_aside_where_it_really_lies(folder, write_study, tmp_path, client):
    folder.symlink_to(folder.rename(tmp_path / "large disk"))
    write_study(tmp_path, sweep={"model.parameters.sd": [1, 2]})
    run_steps(client)
    assert (tmp_path / "large disk.aside-1" / "report.html").exists()
    assert folder.is_symlink() and (folder / "sd=2").is_dir()


def test_more_records_keep_those_that_another_machine_simulated(folder, write_study, tmp_path, client):
    foreign = xr.load_dataset(folder / "records.zarr")
    foreign["observation"] += 1e-13
    study = load_study(write_study(tmp_path, records={"simulate": 2, "steps": 20}))
    write_store(foreign, folder / "records.zarr", study)
    run_steps(client, "make_records")
    observations = xr.load_dataset(folder / "records.zarr")["observation"]
    np.testing.assert_array_equal(observations[0], foreign["observation"][0])
    np.testing.assert_array_equal(observations[1], make_records(study)["observation"][1])


def test_an_outdated_summary_is_never_passed_off_as_the_grown_study_s(folder, write_study, tmp_path, client):
    write_study(tmp_path, replications=50)
    run_steps(client, "run_replications")
    with pytest.raises(pfcore.PfcoreError, match="unfinished"):
        pfcore.open_results(folder)
    tree = pfcore.open_results(folder, unfinished=True)
    assert tree.attrs["unfinished"] and set(tree.children) == {"records", "reference", "replications"}


def test_stores_copied_without_their_receipts_still_open(folder):
    (folder / "steps.json").unlink()
    shutil.rmtree(folder / "steps")
    tree = pfcore.open_results(folder)
    assert not tree.attrs["unfinished"] and list(tree.children) == [*EVERYTHING[:3], "summary"]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("results", "open one of them: results/walk"),
        ("results/walk/summary.zarr", "is one store"),
        ("results/wlak", "no such folder"),
        ("study.yaml", "no such folder"),
        (None, "must name"),
    ],
)
def test_open_results_says_what_to_open_instead(folder, path, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.open_results(path)


def test_a_continuous_time_study_of_a_class_that_no_file_holds(tmp_path, client):
    from pfcore.distributions import Normal

    class Reverting(pfcore.Diffusion):
        def initial(self):
            return Normal(0.0, 1.0)

        def drift(self, x):
            return -x

        def diffusion(self, x):
            return 1.0

        def sensor(self, x):
            return x

    study = {
        "name": "reverting",
        "model": Reverting,
        "records": {"simulate": 1, "horizon": 2, "steps": 400, "report_every": 0.5},
        "filters": {"classic": {"alpha": 0, "correction_interval": 0.25}},
        "particles": [16, 64, 256],
        "replications": 100,
        "moments": [2],
    }
    results = pfcore.run_study(study, results=tmp_path, client=client)
    assert results["records"].sizes["time"] == 400
    np.testing.assert_allclose(results["replications"]["time"], [0.5, 1, 1.5, 2])
    # The mean square error falls as 1/N.
    summary = results["summary"].to_dataset().sel(n_particles=[64, 256]).squeeze()
    scaled, errors = (summary[name].values * [64, 256] for name in ("error_moment", "error_moment_se"))
    assert abs(scaled[0] - scaled[1]) < 4 * np.hypot(*errors)
    assert (tmp_path / "reverting" / "report.html").exists()


def test_run_study_works_inside_an_event_loop_and_leaves_the_process_as_it_was(folder, client, tmp_path):
    async def cell():
        return pfcore.run_study("study.yaml", client=client)

    (folder / "steps" / "reference.json").unlink()
    before = Path.cwd(), list(sys.path), dict(os.environ), sorted(tmp_path.iterdir())
    assert "summary" in asyncio.run(cell())
    assert (Path.cwd(), sys.path, os.environ, sorted(tmp_path.iterdir())) == before


def test_a_change_to_the_analysis_outdates_the_summary_and_no_replication(folder, monkeypatch):
    plain, edited = revisions._file_digest, Path(pfcore.analysis.__file__)
    monkeypatch.setattr(revisions, "_file_digest", lambda path: plain(path) + b"!" * (path == edited))
    monkeypatch.setattr("pfcore.pipeline.steps.source_digest", revisions.source_digest.__wrapped__)
    assert steps_left()[-2:] == ["summary", "report"] and not set(steps_left()) & set(EVERYTHING[:3])


def test_run_study_refuses_what_is_no_client(folder):
    with pytest.raises(pfcore.PfcoreError, match=r"distributed\.Client"):
        pfcore.run_study("study.yaml", client="tcp://127.0.0.1:1")


def test_plan_counts_what_is_done_and_warns_of_setting_aside(folder, write_study, tmp_path, capsys):
    from pfcore.cli import main

    write_study(tmp_path, replications=160)
    assert main(["plan", "study.yaml"]) == 0
    printed = capsys.readouterr().out
    assert "240 of 960 replications (25%)" in printed and "set aside" not in printed

    write_study(tmp_path, seed=8)
    assert main(["plan", "study.yaml"]) == 0
    printed = capsys.readouterr().out
    assert " 0 of 240 replications" in printed and "set aside" in printed


def test_only_the_references_that_are_missing_are_computed(folder, write_study, tmp_path, client):
    before = (tasks := folder / "shelf" / "reference.tasks").read_bytes()
    write_study(tmp_path, records={"simulate": 3, "steps": 20})
    run_steps(client, "compute_reference")
    after = tasks.read_bytes()
    assert after.startswith(before) and after.count(b"pfcore task") == 3 * before.count(b"pfcore task")


def test_a_summary_without_the_paths_is_the_same(finished, folder, write_study, tmp_path, client):
    shutil.rmtree(folder / "replications.zarr")
    write_study(tmp_path, keep_paths=3)
    run_steps(client, "summarise_errors")
    found, wanted = (xr.load_dataset(each / "results/walk/summary.zarr") for each in (tmp_path, finished))
    xr.testing.assert_equal(found.drop_vars("cpu_seconds"), wanted.drop_vars("cpu_seconds"))
    assert not (finished / "results/walk/accumulators").exists()

    run = Run([write_study(tmp_path, keep_paths=3, moments=[4])], "results", client)
    assert run.replications_done(run.studies[0]) == 6 * 3
