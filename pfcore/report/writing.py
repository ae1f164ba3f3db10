"""Write a summary's tables, figures and report.html into its folder. The page needs no other file."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from pfcore.analysis.inputs import goal_of, is_against_truth, study_of
from pfcore.report import answer, figures, phrases, sections, selection, sweeps, tables
from pfcore.report.doubts import checks, design_note, doubts
from pfcore.report.sheet import Key, Picture, Sheet, Tile, house_style
from pfcore.study.tasks import PureTask, RunTasks, run_here
from pfcore.variables.registry import DERIVED_KEYS
from pfcore.variables.summary import BAND, NORM
from pfcore.version import __version__

#: Each figure by its file's name, with the questions for which it is drawn.
Drawings = dict[str, tuple[Callable[[xr.Dataset], Sheet | None], set[str]]]
_ERRORS = {"rate", "counts", "error"}
STUDY_FIGURES: Drawings = {
    "rates": (figures.rates, {"rate", "counts"}),
    "constants": (figures.constants, {"rate", "counts"}),
    "records": (figures.records, {"rate", "counts"}),
    "error": (figures.error, {"counts", "error", "truth"}),
    "error_by_time": (figures.error_by_time, {*_ERRORS, "truth"}),
    "error_distribution": (figures.error_distribution, {"rate", "counts"}),
    "relative_error": (figures.relative_error, _ERRORS),
    "losses": (figures.losses, _ERRORS),
    "divergence": (figures.divergence, {"truth"}),
    "exceedances": (figures.exceedances, {*_ERRORS, "truth"}),
    "comparisons": (figures.comparisons, {*_ERRORS, "truth"}),
    "cost": (figures.cost, _ERRORS),
    "interventions": (figures.interventions, {*_ERRORS, "likelihood"}),
    "likelihood": (figures.likelihood, {*_ERRORS, "likelihood"}),
    "observations": (figures.observations, {*_ERRORS, "likelihood"}),
    "surprise": (figures.surprise, {*_ERRORS, "likelihood"}),
}
SWEEP_FIGURES: Drawings = {
    "sweep_particles": (sweeps.particles, {*_ERRORS, "likelihood", "truth"}),
    "sweep": (sweeps.error, {*_ERRORS, "truth"}),
    "sweep_relative_error": (sweeps.relative_error, _ERRORS),
    "sweep_slopes": (sweeps.slopes, {"rate", "counts"}),
    "sweep_rates": (sweeps.rates, {"rate", "counts"}),
    "sweep_comparisons": (sweeps.comparisons, _ERRORS),
    "sweep_error_by_time": (sweeps.error_by_time, {"rate", "counts"}),
}
# The main figure is the first of these that was drawn.
_MAIN: dict[str, tuple[str, ...]] = {
    "rate": ("rates", "sweep_slopes", "sweep"),
    "likelihood": ("likelihood", "sweep_particles"),
    "counts": ("error", "sweep"),
    **dict.fromkeys(("error", "truth"), ("error", "sweep_particles", "sweep")),
}
_BY_ORDER = ("rates", "constants", "records", "comparisons", "sweep_slopes")  # with a panel for each moment
_SHORT_WARNINGS = 420  # characters in all, up to which the page shows them unfolded


def write_report(summary: xr.Dataset, folder: Path | str, run_tasks: RunTasks = run_here) -> None:
    """The CSV tables, figures/ and report.html of one study."""
    write_sweep_report(summary, folder, (), run_tasks)


def write_sweep_report(
    summary: xr.Dataset, folder: Path | str, parts: Sequence[str] = (), run_tasks: RunTasks = run_here
) -> None:
    """The same for a joint summary. `parts` names each swept value's sub-folder, to link to its report."""
    folder, summary = Path(folder), summary.compute(scheduler="synchronous")
    shown = selection.prepared(summary)
    source = summary if is_against_truth(summary) else shown
    frames = {name: tables.tidy_table(source, name) for name in tables.TABLES}
    drawn = pictures(shown, run_tasks)
    written = {f"{name}.csv": tables.as_csv(frame) for name, frame in frames.items()}
    for name, picture in drawn.items():
        written |= {f"figures/{name}.png": picture.png, f"figures/{name}.pdf": picture.pdf}
    written["report.html"] = render(shown, frames, drawn, parts).encode(errors="backslashreplace")

    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for name in (
        f"figures/{stem}.{kind}" for stem in STUDY_FIGURES | SWEEP_FIGURES for kind in ("png", "pdf")
    ):
        if name not in written:  # left by an earlier form of the study
            (folder / name).unlink(missing_ok=True)
    for name, content in written.items():
        partial = (folder / name).with_name(".report.partial")
        try:
            partial.unlink(missing_ok=True)  # a symbolic link in its place must not be followed
            with partial.open("xb") as file:
                file.write(content)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)


def _question(summary: xr.Dataset) -> str:
    """The goal. A study against the truth, and one that wants no verdicts, are kinds of their own."""
    if is_against_truth(summary):
        return "truth"
    return (
        "counts" if goal_of(summary) == "rate" and not selection.wants_verdicts(summary) else goal_of(summary)
    )


def draw(summary: xr.Dataset, name: str) -> Sheet | None:
    """One figure, with a note on what it leaves out. Call it within `house_style`."""
    summary = selection.with_common_norm(selection.prepared(summary))
    drawing, questions = (STUDY_FIGURES | SWEEP_FIGURES)[name]
    shown = summary if name == "records" else summary.isel(record=0)
    with np.errstate(all="ignore"):
        sheet = drawing(shown) if _question(summary) in questions else None
    if sheet is None:
        return None
    notes = [selection.collapse_note(shown)]
    if shown is not summary and summary.sizes["record"] > 1:
        notes.insert(0, f"The first of {summary.sizes['record']} records.")
    if name != "surprise" and (shown["reference_reliable"] == 0).any():
        sheet.stamp(
            "unreliable reference" if (shown["reference_reliable"] == 0).all() else "partly unreliable"
        )
        notes.insert(0, "The reference is unreliable, so these values may be far off.")
    sheet.note = " ".join(filter(None, notes))
    return sheet


def _picture(summary: xr.Dataset, name: str) -> Picture | None:
    with house_style():
        sheet = draw(summary, name)
        return sheet.render() if sheet else None


def pictures(summary: xr.Dataset, run_tasks: RunTasks) -> dict[str, Picture]:
    """Each figure that a prepared summary has something for."""
    drawings = SWEEP_FIGURES if "sweep" in summary.dims else STUDY_FIGURES
    names = [name for name, (_, questions) in drawings.items() if _question(summary) in questions]
    shown = selection.with_common_norm(summary)
    shown = shown.isel(functional=sorted(selection.shown_functionals(shown)))
    drawn = run_tasks([PureTask(name, _picture, (name,), shown) for name in names])
    return {name: picture for name, picture in zip(names, drawn, strict=True) if picture}


class Figure(NamedTuple):
    """Some panels of a picture, as the page shows them."""

    file: str
    caption: str
    tiles: list[Tile]

    @property
    def legend(self) -> list[Key]:
        """The filters first, and then the grey keys that they share."""
        keys = dict.fromkeys(key for tile in self.tiles for key in tile.keys)
        return sorted(keys, key=lambda key: key.colour[1:3] == key.colour[3:5] == key.colour[5:])


def _take(left: dict[str, Figure], name: str, summary: xr.Dataset) -> Figure | None:
    """Take a figure's leading panel out of those that are left, for a section to show."""
    if name not in left:
        return None
    figure = left.pop(name)
    is_by_order = name in _BY_ORDER and not is_against_truth(summary)
    start = selection.leading(summary).places["order"] if is_by_order else 0
    stop = start + (2 if name == "losses" else 1)
    if rest := figure.tiles[:start] + figure.tiles[stop:]:
        left[name] = figure._replace(tiles=rest)
    return figure._replace(tiles=figure.tiles[start:stop])


@np.errstate(all="ignore")
def render(
    summary: xr.Dataset,
    frames: Mapping[str, pd.DataFrame],
    drawn: Mapping[str, Picture],
    parts: Sequence[str],
) -> str:
    """The page. `parts` names the sub-folders of a sweep."""
    summary = selection.prepared(summary)
    study, warnings, found = study_of(summary), doubts(summary), sections.sections(summary)
    left = {name: Figure(name, picture.caption, picture.tiles) for name, picture in drawn.items()}
    choices = ["surprise", *["sweep_particles"] * ("point_repeats" in summary), *_MAIN[_question(summary)]]
    main = _take(left, next((name for name in choices if name in left), ""), summary)
    targets = answer.target_table(summary)
    design = study.get("design") or {}
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = files("pfcore.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        name=study.get("name", "study"),
        setting=_setting(summary),
        answer=answer.answer(summary),
        warnings=[[*re.split(r"(?<=\.) (?=[A-Z\"])", text, maxsplit=1), ""][:2] for text in warnings],
        unfolded=sum(map(len, warnings)) <= _SHORT_WARNINGS or (len(warnings) == 1 and not targets),
        targets=targets,
        advice=answer.advice(summary),
        main=main,
        scope=_scope(summary),
        sections=[(section, _take(left, section.figure, summary)) for section in found],
        other_figures=list(left.values()),
        checks=checks(summary),
        parts={part: f"./{quote(part)}/report.html" for part in parts},
        listings=tables.listings(summary, frames),
        band=f"{BAND:.0%}" if selection.wants_verdicts(summary) else "",
        against_truth=is_against_truth(summary),
        design_note=design_note(design) if design.get("settles", True) else "",
        design_keys=phrases.as_yaml(design.get("keys") or {}),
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


def _setting(summary: xr.Dataset) -> str:
    ladder, study = summary["n_particles"].values, study_of(summary)
    facts = [
        f"model {study['model'].get('name', '')}" if study.get("model") else "",
        phrases.counted(summary.attrs.get("pooled_records", summary.sizes["record"]), "record"),
        phrases.counted(summary.sizes["filter"], "filter"),
        f"N = {ladder[0]}" + (f" to {ladder[-1]}" if len(ladder) > 1 else ""),
        f"{phrases.counted(summary['replications'].max(), 'run')} at each N",
    ]
    if "point_repeats" in summary:
        facts.append(f"{phrases.counted(summary['point_repeats'].sum(), 'row')} of parameter values")
    elif "sweep" in summary.dims:
        facts.append(f"{phrases.counted(summary.sizes['sweep'], 'value')} of {summary.attrs['sweep_key']}")
    return " · ".join(filter(None, facts))


def _scope(summary: xr.Dataset) -> str:
    """What the sentences and figures leave to the tables."""
    shown, limits = selection.leading_functionals(summary), []
    if summary.sizes["record"] > 1:
        limits.append("the first record")
    if len(shown) < summary.sizes["functional"] and goal_of(summary) != "likelihood":
        limits.append(
            phrases.listed("the norm of the state's error" if text == NORM else text for text in shown)
        )
    if not limits:
        return ""
    return (
        f"The particle counts and the sections are for {' and for '.join(limits)}; the tables hold the rest."
    )
