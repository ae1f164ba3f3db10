"""Whole runs, as a user starts them: real Snakemake, real workers, real signals."""

import shutil
import signal
import time
import warnings

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

import pfcore
from pfcore.storage.inventory import progress
from pfcore.storage.lock import hold_results
from pfcore.study.loading import load_study

# Braces are Snakemake's wildcards, " #" starts a YAML comment, "#", "?" and "::" split a URL,
# and the rest means something to a shell.
STUDIES = "my {studies} $(x); 'a' #1"
RESULTS = '{out} & "b" [*] #2?::'
CONFIG = ("--config", f"study={STUDIES}/study.yaml", f"results={RESULTS}")
STORES = ("records", "reference", "replications", "summary")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("a home")


@pytest.fixture(scope="module")
def first_run(home, write_study, start):
    write_study(home / STUDIES)
    return start(home, "snakemake", "--cores", 2, *CONFIG).ends_with(0)


@pytest.fixture(scope="module")
def folder(home, first_run):
    return home / RESULTS / "walk"


def test_a_run_shows_progress_and_ends_with_its_findings(first_run, folder):
    summary = xr.open_zarr(LocalStore(folder / "summary.zarr")).sel(filter="plain").squeeze()
    assert "240 of 240" in first_run.stderr
    assert f"{abs(summary['slope'].values):.2f}" in first_run.stdout
    assert "interventions" in first_run.stdout.lower()
    assert f"{RESULTS}/walk" in first_run.stdout
    for product in ("rates.csv", "interventions.csv", "report.html", "figures/*.png", "figures/*.pdf"):
        assert any(path.stat().st_size for path in folder.glob(product)), product
    assert "finished after" in (folder / "logs" / "replications.log").read_text()


@pytest.mark.parametrize("name", STORES)
def test_a_store_opens_with_plain_xarray_and_describes_itself(home, folder, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        store = xr.open_zarr(LocalStore(folder / f"{name}.zarr")).load()
    assert store.attrs["format_version"] == 1
    assert store.attrs["pfcore_version"] == pfcore.__version__
    assert store.attrs["study"] == load_study(home / STUDIES / "study.yaml").resolved()
    assert [key for key, variable in store.variables.items() if not variable.attrs.get("long_name")] == []


def test_run_filter_replays_one_replication(home, folder):
    results = pfcore.open_results(folder)
    stored = results["replications"].sel(record=0, filter="modified", n_particles=128, replication=[17])
    replay = pfcore.run_filter(
        load_study(home / STUDIES / "study.yaml").model,
        results["records"]["observation"].sel(record=0),
        n_particles=128,
        replications=[17],
        seed=7,
        record=0,
        threshold=0.05,
    )
    for name in ("estimate", "ess", "redraws", "log_likelihood"):
        np.testing.assert_array_equal(replay[name], stored[name])


def test_a_second_run_does_nothing_even_on_other_cores(home, folder, start, stamps):
    before = stamps(folder)
    again = start(home, "snakemake", "--cores", 1, *CONFIG).ends_with(0)
    assert "Nothing to be done" in again.stderr
    assert f"{RESULTS}/walk" in again.stdout
    assert stamps(folder) == before


def test_pfcore_run_does_nothing_with_moved_results_and_leaves_no_litter(
    home, folder, start, stamps, tmp_path
):
    shutil.copytree(folder, tmp_path / "results" / "walk", copy_function=shutil.copy)
    before = stamps(tmp_path)
    again = start(tmp_path, "pfcore", "run", home / STUDIES / "study.yaml").ends_with(0)
    assert "Nothing to be done" in again.stdout
    assert stamps(tmp_path) == before
    assert [path.name for path in tmp_path.iterdir()] == ["results"]


def test_a_dry_run_sees_the_work_and_moves_nothing(home, folder, write_study, start, stamps, tmp_path):
    before = stamps(home / RESULTS)
    config = (f"study={write_study(tmp_path, seed=8)}", f"results={RESULTS}")
    dry = start(home, "snakemake", "--dry-run", "--config", *config).ends_with(0)
    assert "run_replications" in dry.stdout
    assert stamps(home / RESULTS) == before


@pytest.mark.slow
def test_kill_and_ctrl_c_lose_nothing_and_change_no_number(folder, write_study, start, stamps, tmp_path):
    """Also on one core instead of two, and with more particle counts than the first run had."""
    path = write_study(tmp_path, particles=[32, 64, 128, 512, *range(20_000, 20_006)])
    study, resumed = load_study(path), tmp_path / "results" / "walk"
    arguments = ("snakemake", "--cores", 1, "--config", "study=study.yaml")

    done, chunks = 0, {}
    for number, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        command = start(tmp_path, *arguments)
        while progress(study, resumed).done == done:
            assert command.process.poll() is None, command.stderr
            time.sleep(0.02)
        command.send(number)
        command.ends_with(status)
        done, total = progress(study, resumed)
        assert 0 < done < total
        assert not (resumed / "summary.zarr").exists()
        partial = pfcore.open_results(resumed, unfinished=True)
        assert partial.attrs["unfinished"]
        finished = partial["replications"]["status"].values[0] != 0
        assert finished.sum() == done
        for i, j in np.argwhere(finished.all(axis=-1)):
            chunks = stamps(resumed / "replications.zarr", f"c.0.{i}.{j}.*") | chunks
    assert command.stderr.splitlines()[-1].startswith("Interrupted")
    with pytest.raises(pfcore.PfcoreError, match="unfinished"):
        pfcore.open_results(resumed)

    start(tmp_path, *arguments).ends_with(0)
    assert chunks and chunks.items() <= stamps(resumed / "replications.zarr").items()
    after, fresh = pfcore.open_results(resumed), pfcore.open_results(folder)
    xr.testing.assert_equal(after["reference"].dataset, fresh["reference"].dataset)
    runs = after["replications"].to_dataset()
    xr.testing.assert_equal(runs.sel(n_particles=[32, 128, 512]), fresh["replications"].to_dataset())
    # What was made around the two stops, against a filter that nothing disturbed.
    observations = after["records"]["observation"].sel(record=0)
    for n in study.particles[4:]:
        calm = pfcore.run_filter(study.model, observations, n_particles=n, replications=[0, 39], seed=7)
        stored = runs["estimate"].sel(record=0, filter="plain", n_particles=n, replication=[0, 39])
        np.testing.assert_array_equal(stored, calm["estimate"])


@pytest.mark.slow
def test_a_sweep_runs_on_an_existing_scheduler_as_one_job(folder, write_study, start, client, tmp_path):
    write_study(tmp_path, sweep={"model.parameters.sd": [2, 1]})
    config = ("--config", "study=study.yaml", f"scheduler={client.scheduler.address}")
    run = start(tmp_path, "snakemake", "--cores", 1, *config).ends_with(0)
    assert "480 of 480" in run.stderr

    sweep, alone = pfcore.open_results(tmp_path / "results" / "walk"), pfcore.open_results(folder)
    assert set(sweep.children) == {"summary", "sd=1", "sd=2"}
    xr.testing.assert_equal(sweep["sd=1/replications"].dataset, alone["replications"].dataset)
    moments = sweep["summary"]["error_moment"]
    np.testing.assert_array_equal(moments.sel(sweep=1), alone["summary"]["error_moment"])
    assert (moments.sel(sweep=2) != moments.sel(sweep=1)).all()
    assert (tmp_path / "results" / "walk" / "report.html").exists()

    # Another value adds its own work, and redoes none of the others'.
    write_study(tmp_path, sweep={"model.parameters.sd": [2, 1, 3]})
    (tmp_path / "results" / "walk" / "sd=2" / "report.html").write_text("damaged")
    dry = start(tmp_path, "snakemake", "--dry-run", *config).ends_with(0)
    assert "sd=3: report" in dry.stdout and "sd=2: report" in dry.stdout
    assert "sd=1" not in dry.stdout and "sd=2: summary" not in dry.stdout


def test_pfcore_run_stops_in_order_when_it_is_terminated(write_study, start, client, tmp_path):
    write_study(tmp_path, particles=[10**5], replications=10**4, reference="none")
    command = start(tmp_path, "pfcore", "run", "study.yaml", "--scheduler", client.scheduler.address)
    while "to compute" not in command.stderr:
        assert command.process.poll() is None, command.stderr
        time.sleep(0.02)
    command.send(signal.SIGTERM)
    assert command.ends_with(143).stderr.splitlines()[-1].startswith("Interrupted")


def test_a_bad_study_gets_one_line_before_any_work(write_study, start, tmp_path):
    write_study(tmp_path, filters={"modified": {"treshold": 1}})
    refused = start(tmp_path, "snakemake", "--cores", 1, "--config", "study=study.yaml").ends_with(1)
    message = 'study.yaml: filters.modified.treshold: unknown option; did you mean "threshold"?'
    assert refused.stderr.splitlines()[-1] == message
    assert len(refused.stderr.splitlines()) <= 3
    assert not (tmp_path / "results").exists()


def test_a_study_handed_to_configfile_is_told_what_to_do(write_study, start, tmp_path):
    write_study(tmp_path)
    refused = start(tmp_path, "snakemake", "--cores", 1, "--configfile", "study.yaml").ends_with(1)
    assert "--config study=" in refused.stderr.splitlines()[-1]


def test_a_failure_inside_a_rule_ends_with_its_own_message(write_study, start, tmp_path):
    write_study(tmp_path)
    model = tmp_path / "model.py"
    model.write_text(model.read_text().replace("Normal(0.9 * x, self.sd)", "Normal(0.9 * x, 4.5 - t)"))
    failed = start(tmp_path, "snakemake", "--cores", 1, "--config", "study=study.yaml").ends_with(1)
    assert "walk: records" in failed.stderr
    assert "transition" in failed.stderr.splitlines()[-1]
    assert "Error" not in failed.stderr and "Exception" not in failed.stderr
    assert "Traceback" in (tmp_path / "results" / "walk" / "logs" / "records.log").read_text()


def test_a_second_run_on_a_folder_in_use_is_told_so(write_study, start, tmp_path):
    write_study(tmp_path)
    with hold_results(tmp_path / "results" / "walk"):
        refused = start(tmp_path, "pfcore", "run", "study.yaml").ends_with(1)
    assert "another run" in refused.stderr.splitlines()[-1]
    assert not (tmp_path / "results" / "walk").exists()
