"""What a run prints when it ends."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import goal_of, is_against_truth, study_of, theory_of
from pfcore.report import phrases, questions, selection
from pfcore.report.findings import answer, diagnostics, doubts, sizes
from pfcore.report.selection import each
from pfcore.variables.verdicts import Reason, Verdict

WIDTH = 100
MAX_REASONS = 4
MAX_SWEPT = 12
MAX_COLUMNS = 5


@np.errstate(all="ignore")
def closing_text(summary: xr.Dataset, folder: Path | str) -> str:
    """The answer, then slopes and intervention counts, and where the results are. Plain text, no markup."""
    lines = [f"Study {phrases.one_line(study_of(summary).get('name', Path(folder).name))}"]
    lines += [line for text in questions.opening(summary) for line in _paragraph(text)]
    if is_against_truth(summary):
        lines += [line for text in questions.true_errors(summary) for line in _paragraph(text)]
    elif "sweep" in summary.dims:
        parts = selection.sweep_parts(summary)
        for value, part in parts[:MAX_SWEPT]:
            lines += ["", f"{phrases.one_line(summary.attrs['sweep_key'])} = {phrases.one_line(value, 60)}"]
            lines += _results(part, reasons=1)[1:]
        if len(parts) > MAX_SWEPT:
            lines += ["", f"The tables hold {len(parts) - MAX_SWEPT} more values."]
    else:
        lines += _results(summary, MAX_REASONS)
    note, keys = answer.design(summary)
    lines += _paragraph(f"{note} These keys repeat the design:".strip() if keys else note)
    lines += [f"    {line}" for line in phrases.as_yaml(keys).splitlines()]
    algorithms = study_of(summary).get("algorithms", {}).values()
    if any(algorithm["backend"] != "compiled" for algorithm in algorithms):
        lines += _paragraph(diagnostics.backends(summary)[0])
    return "\n".join([*lines, "", f"Results: {folder}", f"Report:  {Path(folder) / 'report.html'}"])


@np.errstate(all="ignore")
def recap(summaries: Sequence[xr.Dataset]) -> str:
    """What ends a run of several studies: the rates of all but the last, whose text is still on screen."""
    lines = []
    for summary in summaries[:-1]:
        if "sweep" in summary.dims or not selection.wants_verdicts(summary):
            continue
        if names := selection.with_particles(summary):
            first = summary.isel(record=0).sel(filter=names)
            scope = " (the table shows record 0)" * (summary.sizes["record"] > 1)
            lines += ["", f"The result of {phrases.one_line(study_of(summary).get('name', 'study'))}{scope}"]
            lines += _paragraph(answer.rate(summary))
            lines += ["", *_slopes(first.sel(functional=selection.leading_functionals(first)[:1]), 0)]
    return "\n".join(lines[1:])


def _paragraph(text: str) -> list[str]:
    return ["", *phrases.wrapped(phrases.one_line(text), WIDTH, "  ")] if text else []


def _results(summary: xr.Dataset, reasons: int) -> list[str]:
    first = summary.isel(record=0)
    shown = first.sel(functional=selection.leading_functionals(first))
    is_asked = (
        selection.wants_verdicts(summary)
        or study_of(summary).get("target_errors")
        or goal_of(summary) != "rate"
    )
    lines, names = _paragraph(answer.answer(summary) if is_asked else ""), selection.with_threshold(summary)
    for paragraph in [] if is_asked else doubts.unreliable_reference(summary):
        lines += _paragraph(paragraph)
    for paragraph in sizes.baselines(shown.isel(functional=[0])):
        lines += _paragraph(paragraph)
    if not selection.wants_verdicts(summary):
        return (
            lines + _by_count(shown.isel(functional=0), names) + _paragraph(selection.collapse_note(summary))
        )
    if with_particles := selection.with_particles(summary):
        lines += ["", *_slopes(shown.sel(filter=with_particles), reasons)]
    if summary.sizes["record"] > 1 or shown.sizes["functional"] < first.sizes["functional"]:
        verdicts = summary["verdict"].sel(filter=with_particles)
        counts = [f"{count} {verdict}" for verdict in Verdict if (count := int((verdicts == verdict).sum()))]
        scope = "The table shows record 0. " if summary.sizes["record"] > 1 else ""
        text = f"{scope}Moments of every record and functional (rates.csv): {phrases.listed(counts)}."
        lines += _paragraph(text) if counts else []
    if names:
        lines += ["", *_interventions(first.sel(filter=names))]
    return lines + _paragraph(selection.collapse_note(summary))


def _slopes(record: xr.Dataset, limit: int) -> list[str]:
    rows = [["filter", "functional", "moment", "slope (95% interval)", "theory", "from N", "verdict"]]
    reasons: dict[str, str] = {}
    for name, runs in each(record, "filter"):
        for _, series in each(runs, "functional"):
            functional = selection.estimand(series, name)
            for one in selection.rates_of(series):
                rate, moment = one.data, one.plain_name
                slope = phrases.with_interval(rate, "slope", phrases.fixed)
                start, verdict = phrases.whole(rate["window_start"].item()), rate["verdict"].item()
                rows.append([name, functional, moment, slope, f"{-one.order / 2:g}", start, verdict])
                if rate["reason_code"] == Reason.UNRELIABLE_REFERENCE:
                    continue  # the answer has given the reason
                if verdict != Verdict.CONFIRMED and not (
                    verdict == Verdict.FASTER and theory_of(record, name).faster
                ):
                    # The answer has one design for all the open verdicts.
                    remedy = rate["remedy"].item() if np.isnan(rate["advised_replications"]) else ""
                    why = f"{rate['reason'].item()} {remedy}"
                    reasons.setdefault(why, f"{name}, {moment} of {functional}: {why}")
    lines = _aligned(rows)
    for reason in list(reasons.values())[:limit]:
        lines += _paragraph(reason)
    if len(reasons) > limit > 0:
        lines += _paragraph("The report gives the reasons for the other verdicts.")
    return lines


def _per_run(cell: xr.Dataset, name: str) -> str:
    return f"{phrases.number(cell[name])} ({phrases.number(cell[name + '_se'], 2)})"


def _interventions(record: xr.Dataset) -> list[str]:
    """The counts at which a filter no longer intervenes share a row."""
    rows = [["filter", "N", "interventions per run (se)", "redraws per run (se)"]]
    for name, runs in each(record[["interventions", "interventions_se", "redraws", "redraws_se"]], "filter"):
        last = np.flatnonzero(runs["interventions"].values > 0).max(initial=-1)
        for count, cell in each(runs.isel(n_particles=slice(last + 2)), "n_particles"):
            rows.append([name, str(count), _per_run(cell, "interventions"), _per_run(cell, "redraws")])
        rows[-1][1] += " and up" * int(last + 2 < runs.sizes["n_particles"])
    return _aligned(rows)


def _by_count(series: xr.Dataset, intervening: list[str]) -> list[str]:
    """Intervention counts and errors, a row for each N. Filters stand side by side, as far as they fit."""
    columns = [("interventions", name) for name in intervening]
    columns += [("rms_error", name) for name in selection.with_particles(series)]
    titles = {"interventions": "interventions", "rms_error": "RMS error"}
    text = f"the RMS error of {series['functional'].item()}, with standard errors:"
    lines = _paragraph(f"Interventions per run and {text}" if intervening else f"T{text[1:]}")
    data = series[[kind + end for kind in titles for end in ("", "_se")]]
    for start in range(0, len(columns), MAX_COLUMNS):
        part = columns[start : start + MAX_COLUMNS]
        rows = [["", *(titles[kind] for kind, _ in part)], ["N", *(name for _, name in part)]]
        for count, cells in each(data, "n_particles"):
            rows.append([str(count), *(_per_run(cells.sel(filter=name), kind) for kind, name in part)])
        lines += ["", *_aligned(rows)]
    return lines


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[phrases.one_line(cell, 40) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
