"""The gallery's models, on records whose log-likelihoods are known from independent NumPy filters."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import logsumexp

import pfcore
from pfcore.cli import main
from pfcore.pipeline.bundle import gallery

RECORDS = Path(__file__).parent / "records"


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("name", "file", "known", "its_error"),
    [
        ("terrain", "terrain", -142.27, 0.02),
        ("manoeuvre", "jump_markov", -110.38, 0.01),
        ("robot", "robot", 49.41, 0.03),
        ("lorenz", "lorenz63", -261.11, 0.08),
    ],
)
def test_log_likelihood(name, file, known, its_error, backend):
    model = runpy.run_path(str(gallery()[name] / "model.py"))[name.title()]()
    table, count = pd.read_csv(RECORDS / f"{file}.csv"), 16 if backend == "compiled" else 8
    covariates = table.filter(regex="^u") if name == "terrain" else None
    logs = pfcore.run_filter(
        model, table.filter(regex="^y"), 500 * count, count, covariates=covariates, backend=backend
    ).log_likelihood.values
    error = np.hypot(its_error, logs.std(ddof=1) / np.sqrt(count))
    assert abs(logsumexp(logs) - np.log(count) - known) < 4 * error < 2


@pytest.mark.parametrize("name", gallery())
def test_a_template_is_a_study_that_runs(name, tmp_path, monkeypatch, desk, recwarn):
    assert main(["init", str(tmp_path), "--template", name]) == 0
    monkeypatch.chdir(tmp_path)
    keys = yaml.safe_load((tmp_path / "study.yaml").read_text())
    study = desk.mapping(**keys | {"particles": [200], "replications": 2})
    blank = study.records.sample
    record = type(blank)(**vars(blank) | {"observations": study.loaded.simulate(blank, 0)[1], "blank": False})
    for algorithm in study.algorithms.values():
        assert np.isfinite(algorithm.run(record, 200, np.arange(2), 0).values["log_likelihood"]).all()
    assert study.algorithms["bootstrap"].backend == ("numpy" if name == "black_box" else "compiled")
    assert [str(each.message) for each in recwarn] == []


def test_an_unknown_template_is_refused(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--template", "epidemics"]) == 1
    assert 'did you mean "epidemic"?' in capsys.readouterr().err
