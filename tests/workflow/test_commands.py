"""What the command line and Snakemake's configuration accept and refuse, short of running a study."""

import os
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

import pfcore
from pfcore.cli import main
from pfcore.pipeline.bundle import BUNDLE, examples
from pfcore.pipeline.hosted import read_settings
from pfcore.study.loading import load_study

DEFAULTS = yaml.safe_load((BUNDLE / "config" / "config.yaml").read_text())


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def configured(*entries: str, defaults=DEFAULTS):
    from snakemake.cli import parse_config

    return read_settings(defaults | parse_config(entries), ["snakemake", "--config", *entries], []).run()


def test_version_and_help_import_no_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pfcore", "--version"], capture_output=True, text=True
    )
    assert done.stdout == f"pfcore {pfcore.__version__}\n"
    assert "numpy" not in done.stderr and "pydantic" not in done.stderr


def test_checking_a_study_imports_no_heavy_library(write_study, tmp_path):
    write_study(tmp_path)
    code = "import sys, pfcore.cli; pfcore.cli.main(['plan', 'study.yaml']); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numba", "matplotlib", "distributed", "xarray", "scipy.stats"} & set(modules.split())


@pytest.mark.parametrize("command", ["plan", "run"])
@pytest.mark.parametrize(
    ("changes", "options", "named"),
    [
        ({"replicatoins": 5}, [], 'replicatoins: unknown key; did you mean "replications"?'),
        ({"model": {"name": "growth", "parameters": {"process_variance": -1}}}, [], "process_variance"),
        ({"particles": [0, 10]}, [], "particles"),
        ({"records": {"files": ["gone.csv"]}}, [], "gone.csv"),
        ({"records": {"simulate": 10**4, "steps": 10**4}, "replications": 10**7}, [], "disk"),
        ({}, ["--cluster", "gone.yaml"], "gone.yaml"),
        ({}, ["--cluster", "study.yaml"], "study.yaml: name: unknown option"),
        ({}, ["--scheduler", "head"], "tcp://head:8786"),
        ({}, ["--results", "model.py/out"], "model.py: is not a folder"),
        ({}, ["--results", ""], "results: must name a folder"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(
    write_study, tmp_path, capsys, command, changes, options, named
):
    write_study(tmp_path, **changes)
    assert main([command, "study.yaml", *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line
    assert not Path("results").exists()


@pytest.mark.parametrize(
    "options", [["--cores", "0"], ["--cores", "two"], ["--cluster", "a", "--scheduler", "b"]]
)
def test_a_wrong_command_line_has_status_2(options):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "study.yaml", *options])


def test_a_study_inside_its_own_results_folder_is_refused(write_study, tmp_path, capsys):
    assert main(["run", str(write_study(tmp_path / "walk")), "--results", "."]) == 1
    assert "inside its own results folder" in capsys.readouterr().err


@pytest.mark.parametrize("url", ["s3://bucket/run", "simplecache::gs://bucket"])
def test_a_url_is_no_results_folder(write_study, tmp_path, capsys, url):
    assert main(["plan", str(write_study(tmp_path)), "--results", url]) == 1
    assert "is a URL" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["plan", "run"])
def test_windows_gets_one_sentence(write_study, tmp_path, command):
    write_study(tmp_path)
    code = (
        "import sys; sys.modules.update(fcntl=None, pwd=None); import pfcore.cli.plan; "
        "sys.platform = 'win32'; "
        f"sys.exit(pfcore.cli.main(['{command}', 'study.yaml']))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr == "pfcore runs studies only on Linux and macOS; on Windows, install it under WSL\n"


def test_a_compiled_filter_on_windows_gets_one_sentence():
    code = (
        "import sys, pfcore, pfcore.api.filtering, pfcore.engines.compiled.engine; sys.platform = 'win32'; "
        "pfcore.run_filter(pfcore.models.Growth(), [1.0, 2.0], 10)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("only on Linux and macOS; on Windows, install it under WSL\n")


def test_a_warning_is_one_plain_line(write_study, tmp_path, capsys):
    write_study(tmp_path)
    with (tmp_path / "model.py").open("a") as model:
        model.write(f"import warnings; warnings.warn('see {tmp_path}', pfcore.errors.PfcoreWarning)")
    with warnings.catch_warnings(action="always"):
        assert main(["plan", "study.yaml"]) == 0
    assert capsys.readouterr().err == f"Warning: see {tmp_path}\n"


def test_plan_gives_the_sizes_and_writes_nothing(write_study, tmp_path, capsys):
    write_study(tmp_path)
    assert main(["plan", "study.yaml"]) == 0
    rows = {line[:14].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}
    assert rows["replications"] == "240 = 1 record × 2 filters × 3 particle counts × 40"
    assert rows["done"].startswith("0 of 240")
    assert {"tasks", "CPU time", "disk"} <= rows.keys()
    assert not Path("results").exists()


def test_a_name_that_the_terminal_cannot_encode_is_escaped(write_study, tmp_path):
    write_study(tmp_path, name="γ")
    done = subprocess.run(
        [sys.executable, "-m", "pfcore", "plan", "study.yaml"],
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\u03b3 (study.yaml) is valid" in done.stdout


def test_init_overwrites_nothing_and_leaves_no_half(capsys):
    Path("model.py").write_text("mine")
    assert main(["init", "."]) == 1
    assert "model.py: already exists" in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("model.py", "mine")]


def test_the_template_is_valid_with_every_commented_key_switched_on():
    assert main(["init", "new"]) == 0
    path = Path("new/study.yaml")
    text = path.read_text()
    for key in ("name", "modified", "adaptive", "target_errors", "exceedances", "sweep"):
        assert f"# {key}: " in text
        text = text.replace(f"# {key}: ", f"{key}: ")
    path.write_text(text)
    study = load_study(path)
    assert (study.name, len(study.filters), len(study.substudies())) == ("my_study", 4, 3)


@pytest.mark.skipif(find_spec("particles") is not None, reason="the library is installed")
def test_the_example_of_another_library_names_what_is_missing(capsys):
    assert main(["init", ".", "--example", "particles_library"]) == 0
    assert main(["plan", "particles_library.yaml"]) == 1
    assert "No module named 'particles'\n  particles_filter.py, line" in capsys.readouterr().err


@pytest.mark.parametrize("name", [name for name in examples() if name != "particles_library"])
def test_a_copied_example_is_the_same_study(name):
    assert main(["init", "my copy", "--example", name]) == 0
    copy, original = load_study(Path("my copy", f"{name}.yaml")), load_study(examples()[name])
    assert [part.identity for part in copy.substudies()] == [part.identity for part in original.substudies()]


def test_an_unknown_example_is_named(capsys):
    assert main(["init", ".", "--example", "qick"]) == 1
    assert 'did you mean "quick"' in capsys.readouterr().err


def test_the_name_of_an_example_is_told_how_to_become_a_file(capsys):
    assert main(["run", "quick"]) == 1
    assert "pfcore init . --example quick" in capsys.readouterr().err


@pytest.mark.parametrize("working_folder", [BUNDLE, "."], ids=["checkout", "elsewhere"])
def test_the_default_studies_are_the_paper_s(monkeypatch, tmp_path, working_folder):
    monkeypatch.chdir(working_folder)
    run = configured(f"results={tmp_path}")
    assert [study.name for study in run.studies] == ["fourth_moment", "interventions"]
    assert run.site.cluster.kind == "local"


@pytest.mark.parametrize("name", ["007", "1e3", "true", "{a}", "[a]", "a: b", "a #b", "a=b"])
def test_a_path_stays_as_it_was_typed(write_study, tmp_path, name):
    write_study(tmp_path)
    assert configured("study=study.yaml", f"results={name}").site.results == Path(name)


def test_the_command_line_outranks_the_configured_cluster(write_study, tmp_path):
    write_study(tmp_path)
    Path("two.yaml").write_text("kind: local\noptions: {n_workers: 2}")
    defaults = DEFAULTS | {"cluster": "two.yaml", "studies": ["study.yaml"]}
    assert configured(defaults=defaults).site.cluster.options == {"n_workers": 2}
    assert configured("cluster=", defaults=defaults).site.cluster.options == {}
    assert configured("scheduler=tcp://127.0.0.1:1", defaults=defaults).site.cluster.kind == "scheduler"


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["studdy=study.yaml"], 'did you mean "study"'),
        (["study=study.yaml", "replications=5"], "belongs in a study file"),
        (["study="], "no study is named"),
        (["study=study.yaml", "results="], "must name a folder"),
        (["study=study.yaml", "scheduler=tcp://127.0.0.1:1", "cluster=c.yaml"], "not both"),
        (["studies=[study.yaml,other/study.yaml]"], 'study.yaml and other/study.yaml are both named "WALK"'),
    ],
)
def test_a_wrong_configuration_is_refused(write_study, tmp_path, entries, message):
    write_study(tmp_path)
    write_study(tmp_path / "other", name="WALK")
    with pytest.raises(pfcore.PfcoreError, match=message):
        configured(*entries)
