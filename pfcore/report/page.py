"""report.html: findings, figures, tables and how to reproduce them, in one file that needs no other."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any
from urllib.parse import quote

import jinja2
import pandas as pd
import xarray as xr

from pfcore.analysis.inputs import is_against_truth, study_of
from pfcore.report import phrases, questions, selection
from pfcore.report.figures.sheet import Picture
from pfcore.report.findings import answer, topics, verdicts
from pfcore.report.listings import listings
from pfcore.variables.base import DERIVED_KEYS
from pfcore.variables.verdicts import BAND
from pfcore.version import __version__


def render(
    summary: xr.Dataset,
    frames: Mapping[str, pd.DataFrame],
    pictures: Mapping[str, Picture],
    parts: Sequence[str],
) -> str:
    study, is_sweep = study_of(summary), "sweep" in summary.dims
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    (note, keys), is_truth = answer.design(summary), is_against_truth(summary)
    if is_truth:
        headline, (opening, *rest) = "", questions.true_errors(summary)
        found = [topics.Topic("Errors from the true state", rest)]
    else:
        headline = verdicts.headline(summary)
        opening = (not is_sweep and answer.answer(summary)) or headline
        found = topics.sweep_topics(summary) if is_sweep else topics.study_topics(summary)
    template = files("pfcore.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        name=study.get("name", "study"),
        setting=_setting(summary, study),
        answer=" ".join([*questions.opening(summary), opening]),
        headline=headline
        if not is_sweep and not selection.wants_verdicts(summary) and opening != headline
        else "",
        design_note=note,
        design_keys=phrases.as_yaml(keys),
        scope="" if is_truth else _scope(summary),
        topics=found,
        parts={part: f"./{quote(part)}/report.html" for part in parts},
        is_sweep=is_sweep,
        pictures=pictures,
        listings=[] if is_truth else listings(summary, frames),
        band=f"{BAND:.0%}",
        study_file=study_file(study),
        version=summary.attrs.get("pfcore_version", __version__),
    )


def study_file(study: Mapping[str, Any]) -> str:
    """A study file that gives the same results, without the options that are off."""
    if not study:
        return ""

    def given(values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            key: value for key, value in values.items() if value not in (None, []) and key not in DERIVED_KEYS
        }

    keys = given(dict.fromkeys(("name", "seed", "model", "records")) | dict(study))
    keys["records"] = given(keys.get("records", {}))
    keys["filters"] = {name: given(options or {}) for name, options in keys.get("filters", {}).items()}
    return phrases.as_yaml(keys)


def _setting(summary: xr.Dataset, study: Mapping[str, Any]) -> str:
    ladder = summary["n_particles"].values
    facts = [
        f"model {study['model'].get('name', '')}" if study.get("model") else "",
        phrases.counted(summary.sizes["record"], "record"),
        phrases.counted(summary.sizes["filter"], "filter"),
        f"N = {ladder[0]}" + (f" to {ladder[-1]}" if len(ladder) > 1 else ""),
        phrases.counted(summary["replications"].max(), "replication"),
    ]
    if "sweep" in summary.dims:
        facts.append(f"{phrases.counted(summary.sizes['sweep'], 'value')} of {summary.attrs['sweep_key']}")
    return " · ".join(filter(None, facts))


def _scope(summary: xr.Dataset) -> str:
    """What the sentences and figures leave to the tables."""
    shown, limits = selection.leading_functionals(summary), []
    if summary.sizes["record"] > 1:
        limits.append("the first record")
    if len(shown) < summary.sizes["functional"]:
        limits.append(phrases.listed(shown))
    if not limits:
        return ""
    return (
        f"The verdicts above cover every record and functional. The details and figures below are for "
        f"{' and for '.join(limits)}, unless they say otherwise; the CSV tables hold the rest."
    )
