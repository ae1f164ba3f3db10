"""Edits that must set results aside, and edits that must not, also where the source shows no change."""

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore.cli import main
from pfcore.pipeline import evidence
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.run import Run
from pfcore.storage.layout import layout_of
from pfcore.study.loading import load_study

HEAD = """
import functools
from pathlib import Path

import numpy as np
import pfcore
from pfcore.distributions import Independent, Normal

HERE = Path(__file__).parent
"""
ARRAYS = (
    HEAD
    + """
class Walk(pfcore.ArrayModel):
    def __init__(self):
        super().__init__()
        self._table = np.loadtxt(HERE / "loaded.txt")

    def initial(self, n, rng):
        return rng.normal(size=n)

    def transition(self, x, t, rng):
        late = float((HERE / "read.txt").read_text()) if t == 5 else 0.0
        return x + late + self._table[t] + rng.normal(size=len(x))

    def log_likelihood(self, x, y, t):
        return -0.005 * (y - x) ** 2
"""
)
TRACED = (
    HEAD
    + """
TABLE = np.loadtxt(HERE / "loaded.txt")

class Walk(pfcore.Model):
    shifted: bool = False
    state_names = ("a", "b")

    def initial(self):
        return Independent(Normal(0.0, 1.0), Normal(5.0, 1.0))

    def transition(self, x, t):
        return Independent(Normal(x[0] + (TABLE[5] if self.shifted else 0.0), 1.0), Normal(x[1], 1.0))

    def observation(self, x, t):
        return Normal(x[0], 1.0)

    def gain(self):
        return 1.0
"""
)
FILTER = """
from pathlib import Path

import helpers

def run(observations, n_particles, rng, model):
    from lazy import OFFSET

    level = getattr(helpers, "level")() + float(Path(__file__).with_name("read.txt").read_text())
    return model.gain() * (level + OFFSET + rng.normal(size=len(observations)))
"""
STUDY = """
model: model.py:Walk
records: {files: [y.csv]}
reference: none
particles: [8, 16]
replications: 4
"""
OWN_FILTER = "functionals: [a]\nfilters: {plain: {}, mine: {algorithm: mine.py}}\n"
BELIEF = "functionals: [a]\nfilters: {plain: {}, shifted: {parameters: {shifted: true}}}\n"


class Desk:
    """A user's folder, with the results of its study."""

    def __init__(self, folder, client):
        self.folder, self.client, self.results = folder, client, folder / "results" / "study"

    def write(self, model, keys=""):
        files = {"model.py": model, "study.yaml": STUDY + keys, "mine.py": FILTER, "read.txt": "0"}
        files |= {"helpers.py": "def level():\n    return 0.0\n", "lazy.py": "OFFSET = 0.0\n"}
        files |= {"loaded.txt": "0 0 0 0 0 0 0 0", "y.csv": "y\n" + "0.5\n" * 7}
        for name, text in files.items():
            (self.folder / name).write_text(text)

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def names(self):
        layout = layout_of(load_study(self.folder / "study.yaml"))
        return layout.identity, *layout.filter_keys

    def run(self):
        run = Run([self.folder / "study.yaml"], self.results.parent, self.client)
        run_workflow(run, until="run_replications")
        return xr.load_dataset(self.results / "replications.zarr")["estimate"]

    def set_aside(self):
        return sorted(path.name for path in self.results.parent.glob("study.*"))


@pytest.fixture
def desk(tmp_path, client):
    return Desk(tmp_path, client)


@pytest.mark.parametrize(
    ("model", "keys", "edit", "changed"),
    [
        (ARRAYS, "", ("loaded.txt", "0 0 0 0 0 0", "0 0 0 0 0 8"), [True, False]),
        (TRACED, BELIEF, ("loaded.txt", "0 0 0 0 0 0", "0 0 0 0 0 8"), [False, False, True]),
        (TRACED, OWN_FILTER, ("helpers.py", "0.0", "8.0"), [False, False, True]),
        (TRACED, OWN_FILTER, ("lazy.py", "0.0", "8.0"), [False, False, True]),
        (TRACED, OWN_FILTER, ("model.py", "return 1.0", "return 2.0"), [False, False, True]),
        (TRACED, "functionals: [a]", ("model.py", '("a", "b")', '("b", "a")'), [True, False]),
        (TRACED, "", ("model.py", "class Walk", "def unused():\n    pass\n\nclass Walk"), [False, False]),
    ],
    ids=["private table", "belief", "getattr", "inner import", "model's method", "names", "unused code"],
)
def test_results_are_keyed_by_what_can_change_them(desk, model, keys, edit, changed):
    desk.write(model, keys)
    before = desk.names()
    desk.edit(*edit)
    assert [old != new for old, new in zip(before, desk.names(), strict=True)] == changed


@pytest.mark.parametrize(("model", "keys"), [(ARRAYS, ""), (TRACED, OWN_FILTER)], ids=["arrays", "traced"])
def test_comments_and_docstrings_change_no_key(desk, model, keys):
    desk.write(model, keys)
    before = desk.names()
    desk.edit("model.py", "Model):\n", 'Model):\n    """A walk."""\n    # A comment.\n')
    desk.edit("model.py", "y, t):\n" if model is ARRAYS else "x, t):\n", _documented(model))
    desk.edit("mine.py", "model):\n", 'model):  # mine\n    """A filter."""\n')
    desk.edit("helpers.py", "):\n", '):\n    """A level."""\n')
    assert desk.names() == before


def test_the_place_of_the_folder_and_the_global_generator_change_no_key(tmp_path):
    names = set()
    for place in ("here", "there"):
        (desk := Desk(tmp_path / place, None)).folder.mkdir()
        desk.write(ARRAYS, "filters: {mine: {algorithm: mine.py}}")
        desk.edit("mine.py", "model.gain()", "norm.pdf(0)")
        desk.edit("mine.py", "import helpers", "import helpers\nfrom scipy.stats import norm")
        np.random.random()  # noqa: NPY002
        names.add(desk.names())
    assert len(names) == 1


def _documented(model):
    return f'{"y" if model is ARRAYS else "x"}, t):\n        """A method."""\n'


def test_a_docstring_changes_no_key_of_a_notebook_s_function():
    def key(body):
        exec(f"def run(observations):\n{body}", cell := {"__name__": "__main__"})
        study = {"model": "growth", "records": {"steps": 3}, "filters": {"mine": {"algorithm": cell["run"]}}}
        return layout_of(load_study(study)).filter_keys

    body = "    return 2 * observations.round(decimals=1)[:, 0]"
    assert key(body) == key(f'    """Twice."""\n{body}')
    assert key(body) != key(body.replace("2", "3"))


def test_a_file_that_a_model_reads_as_it_runs_is_noticed_and_so_is_its_return(desk, capsys):
    desk.write(ARRAYS)
    first = desk.run()
    desk.edit("read.txt", "0", "1e-6")
    assert main(["plan", str(desk.folder / "study.yaml"), "--results", str(desk.results.parent)]) == 0
    assert "0 of 8 replications" in (printed := capsys.readouterr().out) and "set aside" in printed

    desk.edit("read.txt", "1e-6", "8")
    desk.edit("study.yaml", "replications: 4", "replications: 6")
    assert (desk.run().sel(time=7) > 4).all()
    assert "not what the code gives now" in capsys.readouterr().err
    xr.testing.assert_equal(xr.load_dataset(f"{desk.results}.aside-1/replications.zarr")["estimate"], first)

    desk.edit("read.txt", "8", "0")
    xr.testing.assert_equal(desk.run().isel(replication=slice(4)), first)
    assert "4 to compute, 8 already done" in capsys.readouterr().err
    assert desk.set_aside() == ["study.aside-2"]


def test_a_file_that_one_filter_reads_outdates_that_filter_alone(desk, capsys):
    desk.write(TRACED, OWN_FILTER)
    first = desk.run()
    desk.edit("read.txt", "0", "8")
    capsys.readouterr()
    second = desk.run()
    assert "8 to compute, 8 already done" in capsys.readouterr().err
    np.testing.assert_allclose((second - first).mean(["replication", "time"]).squeeze(), [[0, 0], [8, 8]])
    assert desk.set_aside() == ["study.before-1"]
    xr.testing.assert_equal(xr.load_dataset(f"{desk.results}.before-1/replications.zarr")["estimate"], first)


def test_a_filter_that_cannot_be_repeated_is_judged_by_its_distribution(desk):
    desk.write(TRACED, OWN_FILTER)
    desk.edit("mine.py", "rng.normal", "__import__('numpy').random.default_rng().normal")
    desk.edit("study.yaml", "replications: 4", "replications: 12")
    with pytest.warns(pfcore.PfcoreWarning, match="other numbers on each call"):
        first = desk.run()
        xr.testing.assert_equal(desk.run(), first)
        desk.edit("read.txt", "0", "20")
        assert (desk.run().sel(filter="mine") > 10).all()


def test_rounding_on_another_cpu_is_told_from_a_change():
    path = np.linspace(1, 2, 12)

    def compare(gaps):
        runs = [
            {"estimate": each[None, :, None], "log_likelihood": np.ones(1)} for each in (path, path + gaps)
        ]
        return evidence._is_same(*runs, True, 1e-9)

    assert compare(1e-15) is True
    assert compare(1e-15 * 20.0 ** np.arange(12)) is None  # chaos, so the distributions are compared
    assert compare(np.where(path > 1.5, 0.1, 1e-15)) is False
    assert compare(np.where(path > 1.5, 1e-7, 0)) is False


def test_the_comparison_of_distributions_passes_heavy_tails_and_finds_a_shift():
    rng = np.random.default_rng(0)
    pairs = [(rng.standard_cauchy((40, 50)), rng.standard_cauchy((64, 50))) for _ in range(20)]
    assert all(evidence._are_alike(*pair) for pair in pairs)
    assert not any(evidence._are_alike(old + 20 * (np.arange(50) == 7), new) for old, new in pairs)


def test_a_reference_with_other_values_is_kept(tmp_path, client, capsys):
    study = {"name": "s", "model": "linear_gaussian", "records": {"steps": 4}}
    study |= {"particles": [8], "replications": 2}

    def reference(**keys):
        run_workflow(Run([study | keys], tmp_path, client), until="compute_reference")
        return xr.load_dataset(tmp_path / "s" / "reference.zarr")["expectation"]

    exact = reference()
    reference(records={"steps": 4, "simulate": 2})
    assert not (tmp_path / "s" / "superseded").exists()
    reference(reference={"method": "particle", "particles": 256, "runs": 8})
    assert f"kept in {tmp_path}/s/superseded/reference-1.zarr" in capsys.readouterr().err
    kept = xr.load_dataset(tmp_path / "s" / "superseded" / "reference-1.zarr")["expectation"]
    xr.testing.assert_equal(kept.isel(record=[0]), exact)
