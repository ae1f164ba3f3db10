"""Load a `Study` from a study file, or from a mapping with the same keys."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfcore.errors import PfcoreError, located, suggest, warn
from pfcore.inputs.text import without_root
from pfcore.inputs.yaml_file import read_yaml
from pfcore.study.automatic import with_budget
from pfcore.study.building import Sources, build_study, split_models
from pfcore.study.settings import TEXT_KEYS, StudySettings, spelled_out
from pfcore.study.study import Study, Sweep
from pfcore.study.sweeps import label, parse_sweep, read_points, shown, with_value
from pfcore.variables.registry import DERIVED_KEYS


def load_study(source: str | os.PathLike[str] | Mapping[str, Any] | Study) -> Study:
    """Load a study: read its files, trace its model and check every filter.

    Paths are relative to the study file, and in a mapping to the working folder.
    """
    if isinstance(source, Study):
        return source
    if isinstance(source, Mapping):
        return _load(source, None)
    if not isinstance(source, str | os.PathLike):
        raise PfcoreError(
            f"a study is the path of a study file, or a mapping of its keys; not {source!r:.60}"
        )
    if "\n" in str(source) or "\0" in str(source):
        raise PfcoreError(
            f"{source!r:.60} is not a path; save the study in a file, or pass its keys as a dict"
        )
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's own raises for an unknown user)
    with located(str(path)):
        return _load(_read_keys(path), path)


def _read_keys(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".py", ".csv", ".tsv", ".npy"):
        raise PfcoreError("is not a study file; name it in one, as `pfcore init` shows")
    values = read_yaml(path, TEXT_KEYS)
    if not isinstance(values, dict):
        raise PfcoreError(
            f"{'is empty' if values is None else 'is not a study file'}; a study has lines of `key: value` "
            "for model and records, and `pfcore init` writes one"
        )
    if "kind" in values and "model" not in values:
        raise PfcoreError("is a cluster file, not a study; give it as --cluster, or as cluster= to Snakemake")
    return values if values.get("name") is not None else values | {"name": path.stem}


def _load(given: Mapping[str, Any], path: Path | None) -> Study:
    # So that the `study` attribute of stored results can be run again as it is.
    given = {key: value for key, value in given.items() if key not in DERIVED_KEYS}
    for key in given:
        if key not in StudySettings.model_fields:
            raise PfcoreError(f"{key}: unknown key; {suggest(key, StudySettings.model_fields)}")
    return study_from(spelled_out(given), Sources(path))


def study_from(values: dict[str, Any], sources: Sources) -> Study:
    """The study that these keys describe, with a sub-study for each swept value or each point of `at`."""
    budget = values.get("budget")
    if "sweep" in values and "at" in values:
        raise PfcoreError("at: a study has `at` or `sweep`, and not both; make a study for each swept value")
    if "at" in values:
        study = _at_points(values.pop("at"), values, sources)
    elif "sweep" in values:
        with located("sweep"):
            sweep = parse_sweep(values.pop("sweep"))
        parts = [_substudy(values, sweep.key, value, sources) for value in sweep.values]
        if len({part.against_truth for part in parts}) > 1:
            raise PfcoreError(
                'sweep: "truth" gives a different kind of summary, so it needs a separate study'
            )
        if sweep.key == "budget":
            parts = [with_budget([part], value)[0] for part, value in zip(parts, sweep.values, strict=True)]
            budget = sweep.values[0]
        else:
            parts = with_budget(parts, budget)
        study = _joined(parts, sweep, {"sweep": {sweep.key: sweep.values}})
    else:
        (study,) = with_budget([build_study(values, sources)], budget)
    return _with_notices(study, budget)


def _at_points(table: Any, values: Mapping[str, Any], sources: Sources) -> Study:
    model = StudySettings.checked(split_models(values)[0]).model
    with located("model"):
        source = sources.model(model.name)
    with located("at"):
        points = read_points(table, sources.folder, source, model.parameters or {})
    parts = []
    for point in points:
        try:
            part = build_study(values, sources, point.values)
        except PfcoreError as error:
            with located(f"at: {point.place}" if str(error) != _problem(values, sources) else ""):
                raise
        parts.append(replace(part, folder=f"{part.name}/{label('at', part.description['at'][0])}"))
    stored = [part.description["at"][0] for part in parts]
    rows, repeats = [point.row for point in points], [point.repeats for point in points]
    listed = [each for each, count in zip(stored, repeats, strict=True) for _ in range(count)]
    keys = {
        "at": without_root(str(table)) if isinstance(table, str | os.PathLike) else listed,
        "points": {"values": stored, "rows": rows, "repeats": repeats},
    }
    return _joined(with_budget(parts, values.get("budget")), Sweep("at", stored), keys)


def _with_notices(study: Study, budget: Any) -> Study:
    """Add the notices that the study's plan and report must show."""
    parts, notices = study.substudies(), []
    if budget is not None and not any(part.automatic for part in parts):
        runs = "" if study.against_truth else " and `replications`"
        notices.append(
            f"The budget of {budget} has no effect, since the study sets `particles`{runs} itself. "
            f"Leave {'one' if runs else 'that key'} out for a pilot to choose within the budget."
        )
        warn(notices[-1])
    simulated = {part.identity for part in parts if part.records.simulated}
    if study.sweep and study.sweep.key != "at" and len(simulated) > 1:
        notices.append(
            f"Each value of {study.sweep.key} simulates different records, so the results differ with the "
            "records as well as with the value."
        )
        if study.sweep.key.startswith("model.parameters."):
            notices[-1] += " To compare parameter values on the same records, use `at`."
    return replace(study, description=study.description | {"notices": notices}) if notices else study


def _substudy(values: Mapping[str, Any], key: str, value: Any, sources: Sources) -> Study:
    with located("sweep"):
        changed = with_value(values, key, value)
    try:
        part = build_study(changed, sources)
    except PfcoreError as error:
        place = f"sweep, at {key} = {shown(value)}" if str(error) != _problem(values, sources) else ""
        with located(place):
            raise
    return replace(part, folder=f"{part.name}/{label(key, value)}")


def _problem(values: Mapping[str, Any], sources: Sources) -> str | None:
    """Describe what is wrong with a study apart from its sweep, or return None if nothing is."""
    try:
        build_study(values, sources)
    except PfcoreError as error:
        return str(error)
    return None


def _joined(parts: list[Study], sweep: Sweep, keys: Mapping[str, Any]) -> Study:
    first = parts[0]
    description: dict[str, Any] = first.resolved() | dict(keys)
    # A default that follows the swept value has no one value to be filled in with.
    if any(part.functionals != first.functionals for part in parts):
        description["functionals"] = None
    if any(part.steps != first.steps for part in parts):
        description["records"]["steps"] = None
    return replace(first, folder=first.name, description=description, sweep=sweep, parts=tuple(parts))
