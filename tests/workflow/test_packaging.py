"""The declared dependencies are true, and an installed pfcore works far from its checkout."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from uv import find_uv_bin

import pfcore

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = [Requirement(text) for text in PROJECT["dependencies"]]
CONDA_NAMES = {"dask": "dask-core", "matplotlib": "matplotlib-base", "snakemake": "snakemake-minimal"}


def test_environment_yml_is_in_step_with_pyproject():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert listed[0].startswith(f"python{PROJECT['requires-python']}")
    assert listed[1:-2] == [f"{CONDA_NAMES.get(each.name, each.name)}{each.specifier}" for each in REQUIRED]


def test_the_pins_meet_every_lower_bound_and_name_no_host():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/]+)?", line)] == []
    pins = [Requirement(line) for line in lines]
    for wanted in (*REQUIRED, *map(Requirement, PROJECT["optional-dependencies"]["dev"])):
        assert [each.operator for each in wanted.specifier] == [">="]
        versions = [each.version for pin in pins if pin.name == wanted.name for each in pin.specifier]
        assert versions and all(version in wanted.specifier for version in versions), wanted


def test_every_imported_library_is_declared():
    imported = set()
    for path in (ROOT / "pfcore").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    homes, declared = packages_distributions(), {each.name for each in REQUIRED}
    libraries = imported - sys.stdlib_module_names - {"pfcore", "annotationlib"}  # standard from Python 3.14
    assert {name for name in libraries if canonicalize_name(homes[name][0]) not in declared} == set()


def run(*arguments, folder: Path, **variables: str) -> str:
    kept = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        arguments, cwd=folder, env=kept | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, committed to a repository of its own."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    clone = tmp_path_factory.mktemp("repository")
    for name in ("pfcore", "workflow", "profiles", "config", "data"):
        shutil.copytree(ROOT / name, clone / name)
    for name in ("pyproject.toml", "README.md", "Snakefile", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], ["commit", "--message", "The working tree"]):
        run(*git, *command, folder=clone, GIT_CONFIG_GLOBAL=os.devnull)
    return clone


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_pfcore_inits_and_runs_in_a_folder_with_a_space(repository, tmp_path, source):
    environment = tmp_path / "new environment"
    venv.create(environment, symlinks=True)
    # The dependencies are borrowed, to need no network. pfcore is not: a nested .pth file is never read.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python, command = environment / "bin" / "python", environment / "bin" / "pfcore"

    if source == "wheel":
        run(
            python,
            "-m",
            "hatchling",
            "build",
            "--target",
            "wheel",
            "--directory",
            tmp_path,
            folder=repository,
        )
        (requirement,) = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{repository.as_uri()}"
    options = ("--python", python, "--no-deps", "--no-build-isolation", "--no-index", "--no-cache")
    run(find_uv_bin(), "pip", "install", *options, requirement, folder=tmp_path)
    assert run(python, "-c", "import pfcore; print(pfcore.__file__)", folder=tmp_path).startswith(
        str(packages)
    )

    run(command, "init", "my study", folder=tmp_path)
    if source == "wheel":  # an install from git goes through the same wheel
        printed = run(command, "run", "study.yaml", "--cores", "1", folder=tmp_path / "my study")
        assert "results/study" in printed
        summary = pfcore.open_results(tmp_path / "my study" / "results" / "study")["summary"]
        assert summary["slope"].notnull().all()

    run(command, "init", "the paper", "--example", "fourth_moment", folder=tmp_path)
    assert "250 steps" in run(command, "plan", "the paper/fourth_moment.yaml", folder=tmp_path)
