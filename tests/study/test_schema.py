"""The JSON schema says what the settings say."""

import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from pfcore import PfcoreError
from pfcore.algorithms.registry import option_names
from pfcore.inputs.yaml_file import read_yaml
from pfcore.records.settings import RecordSettings
from pfcore.study.schema import study_schema
from pfcore.study.settings import StudySettings

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads((ROOT / "workflow/schemas/study.schema.json").read_text())
SHIPPED = [*sorted(ROOT.glob("config/studies/*.yaml")), ROOT / "pfcore/cli/templates/study.yaml"]


def test_the_schema_is_in_step_with_the_settings():
    Draft202012Validator.check_schema(SCHEMA)
    assert study_schema() == SCHEMA, "run: python -m pfcore.study.schema > workflow/schemas/study.schema.json"


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_shipped_studies_follow_the_schema(path):
    Draft202012Validator(SCHEMA).validate(read_yaml(path))


@pytest.mark.parametrize(
    ("lines", "is_valid"),
    [
        ("particles: 8\nfunctionals: x\nfilters: {a: null}", True),
        ("model: {name: growth, parameters: {process_variance: 2}}", True),
        ("records: {files: a.tsv, columns: [2], delimiter: tab, time_column: 1, missing: -999}", True),
        ("particles: [134217728]", True),
        ("particles: [134217729]", False),
        ("particles: [0]", False),
        ("particles: [8, 8]", False),
        ("replications: many", False),
        ("seeds: 1", False),
        ("exceedances: [0]", False),
        ("filters: {a: {ess_threshold: 2}}", False),
        ("filters: {a: {resampling: fast}}", False),
        ("reference: exact", False),
    ],
)
def test_schema_and_settings_agree(desk, lines, is_valid):
    values = read_yaml(desk.write("my.yaml", desk.text(lines)))
    assert Draft202012Validator(SCHEMA).is_valid(values) is is_valid
    if is_valid:
        StudySettings.checked(values)
    else:
        with pytest.raises(PfcoreError):
            StudySettings.checked(values)


def test_the_manual_has_every_key():
    pages = ("study-file", "records", "filters", "baselines", "own-filters")
    text = "".join((ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in pages)
    documented = set(re.findall(r"`(\w+)`", text))
    keys = {*StudySettings.model_fields, *RecordSettings.model_fields, *option_names()}
    assert keys - documented == set()
