"""Users' models: from a file, and from the caller's own Python."""

import os
import sys

import pytest

import pfcore
from pfcore.compiler.models.traced import trace_model
from pfcore.distributions import Normal


def transition_sd(study):
    return trace_model(study.model).transition.sd


@pytest.mark.parametrize("named", ["models/my walk.py:Walk", "models\\my walk.py:Walk", "models/my walk.py"])
def test_a_file_is_found_beside_the_study(desk, named):
    desk.write("models/my walk.py", desk.walk)
    study = desk.load(model={"name": named, "parameters": {"noise": 3}})
    assert (type(study.model).__name__, study.model.noise) == ("Walk", 3.0)
    assert not list(desk.folder.rglob("__pycache__"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_and_line_ends_change_nothing(desk, encoding):
    source = "# Größe\n" + desk.walk
    desk.write("walk.py", source)
    clean = desk.load(model="walk.py:Walk").identity
    desk.write("walk.py", source.replace("\n", "\r\n").encode(encoding))
    assert desk.load(model="walk.py:Walk").identity == clean


def test_an_edit_is_noticed_though_size_and_time_stamp_stay(desk):
    path = desk.write("walk.py", desk.walk)
    before, stat = desk.load(model="walk.py:Walk"), path.stat()
    desk.write("walk.py", desk.walk.replace("2.0", "3.0"))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    after = desk.load(model="walk.py:Walk")
    assert (transition_sd(before), transition_sd(after)) == (2, 3)
    assert before.identity != after.identity


@pytest.mark.parametrize(
    ("file", "statement"),
    [
        ("scales.py", "from scales import SD"),
        ("scales.py", "from .scales import SD"),
        ("kit/scales.py", "import kit.scales\nSD = kit.scales.SD"),
    ],
)
def test_a_helper_file_is_part_of_the_model(desk, file, statement):
    desk.write("walk.py", f"{statement}\n{desk.walk.replace('2.0', 'SD')}")
    studies = []
    for sd in (4, 5):
        desk.write(file, f"SD = {sd}")
        studies.append(desk.load(model="walk.py:Walk"))
    assert [transition_sd(study) for study in studies] == [4, 5]
    assert studies[0].identity != studies[1].identity
    assert "scales" not in sys.modules


def test_a_file_with_postponed_annotations_and_a_script_part(desk):
    source = f"from __future__ import annotations\n{desk.walk}\nif __name__ == '__main__':\n    1 / 0\n"
    desk.write("walk.py", source)
    refusal = desk.refusal(model={"name": "walk.py:Walk", "parameters": {"noise": "much"}})
    assert refusal.startswith("model.parameters.noise: must be a valid number")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def initial(self):", "def initial(self)", "model: walk.py, line 8: SyntaxError"),
        ("import pfcore\n", "import pfcor\n", "model: walk.py, line 1: ModuleNotFoundError"),
        ("import pfcore\n", "raise SystemExit\n", "the file ends the program"),
        ("class Walk(", "class Wolk(", "model: walk.py: defines no Walk; its models are Wolk"),
        ("(pfcore.Model)", "", "Walk is not a model"),
        ("def transition", "def transitoin", "model: Walk has no transition method"),
        ("Normal(x, 2.0)", "Normal(x, sd)", "walk.py, line 12: return Normal(x, sd)"),
        ("Normal(x, 2.0)", "Normal(x, -2.0)", "model: Walk.transition: "),
        ("noise: float = 1.0", "noise: float", "model.parameters.noise: Walk needs a value"),
        (
            "noise: float = 1.0",
            "noise: object = print",
            "model.parameters.noise: <built-in function print> cannot",
        ),
        ("noise: float = 1.0", "def __init__(self, a): pass", "Walk cannot be made: TypeError"),
    ],
)
def test_a_faulty_file_gets_a_short_error(desk, old, new, message):
    desk.write("walk.py", desk.walk.replace(old, new))
    refusal = desk.refusal(model="walk.py:Walk")
    assert message in refusal
    assert len(refusal.splitlines()) <= 2


def test_a_missing_file_names_the_nearest(desk):
    desk.write("walk.py", desk.walk)
    assert 'did you mean "walk.py"?' in desk.refusal(model="wakl.py:Walk")


def notebook_cell(sd=1.0, proposal_sd=1.0):
    class Mine(pfcore.Model):
        noise: float = 1.0

        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, x, t):
            return Normal(x, sd)

        def observation(self, x, t):
            return Normal(x, self.noise)

        def proposal(self, x, y, t):
            return Normal(y, proposal_sd)

    return Mine


def test_a_class_or_an_instance_is_known_by_what_it_computes(desk):
    def identity(model):
        return desk.mapping(model=model).identity

    assert identity(notebook_cell()) == identity(notebook_cell()())
    assert identity(notebook_cell()(noise=2)) == identity(
        {"name": notebook_cell(), "parameters": {"noise": 2}}
    )
    edits = [notebook_cell(), notebook_cell(sd=2.0), notebook_cell(proposal_sd=2.0), notebook_cell()(noise=2)]
    assert len(set(map(identity, edits))) == 4


def test_changing_an_instance_later_leaves_the_study_alone(desk):
    model = notebook_cell()()
    study = desk.mapping(model=model)
    model.noise = 9.0
    assert study.model.noise == 1.0
