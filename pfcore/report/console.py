"""What a run prints when it ends."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from pfcore.analysis.inputs import study_of
from pfcore.report import phrases, selection
from pfcore.report.selection import each
from pfcore.variables.verdicts import Verdict

WIDTH = 100
MAX_REASONS = 4
MAX_SWEPT = 12


def closing_text(summary: xr.Dataset, folder: Path | str) -> str:
    """Slopes, verdicts and intervention counts, and where the results are. Plain text, with no markup."""
    lines = [f"Study {phrases.one_line(study_of(summary).get('name', Path(folder).name))}"]
    if "sweep" in summary.dims:
        parts = selection.sweep_parts(summary)
        for value, part in parts[:MAX_SWEPT]:
            lines += ["", f"{phrases.one_line(summary.attrs['sweep_key'])} = {phrases.one_line(value, 60)}"]
            lines += _results(part, reasons=1)
        if len(parts) > MAX_SWEPT:
            lines += ["", f"The tables hold {len(parts) - MAX_SWEPT} more values."]
    else:
        lines += ["", *_results(summary, MAX_REASONS)]
    return "\n".join([*lines, "", f"Results: {folder}", f"Report:  {Path(folder) / 'report.html'}"])


def _results(summary: xr.Dataset, reasons: int) -> list[str]:
    first = summary.isel(record=0)
    lines = _slopes(first.sel(functional=selection.leading_functionals(first)), reasons)
    verdicts = summary["verdict"]
    if summary.sizes["record"] > 1 or len(selection.leading_functionals(first)) < first.sizes["functional"]:
        counts = [f"{count} {verdict}" for verdict in Verdict if (count := int((verdicts == verdict).sum()))]
        scope = "The table shows record 0. " if summary.sizes["record"] > 1 else ""
        text = f"{scope}Moments of every record and functional (rates.csv): {phrases.listed(counts)}."
        lines += ["", *phrases.wrapped(text, WIDTH, "  ")]
    if names := selection.with_threshold(summary):
        lines += ["", *_interventions(first.sel(filter=names))]
    if note := selection.collapse_note(summary):
        lines += ["", *phrases.wrapped(note, WIDTH, "  ")]
    return lines


def _slopes(record: xr.Dataset, limit: int) -> list[str]:
    rows = [["filter", "functional", "moment", "slope (95% interval)", "theory", "from N", "verdict"]]
    reasons: dict[str, str] = {}
    for name, runs in each(record, "filter"):
        for functional, series in each(runs, "functional"):
            for title, order, rate in selection.rates_of(series):
                # The terminal may have no superscripts.
                moment = title if title == selection.SUP_NAME else f"E|error|^{order:g}"
                slope = phrases.with_interval(rate, "slope", phrases.fixed)
                start, verdict = phrases.whole(rate["window_start"].item()), rate["verdict"].item()
                rows.append([name, functional, moment, slope, f"{-order / 2:g}", start, verdict])
                if verdict != Verdict.CONFIRMED:
                    why = f"{rate['reason'].item()} {rate['remedy'].item()}"
                    reasons.setdefault(why, phrases.one_line(f"{name}, {moment} of {functional}: {why}"))
    lines = _aligned(rows)
    for reason in list(reasons.values())[:limit]:
        lines += ["", *phrases.wrapped(reason, WIDTH, "  ")]
    if len(reasons) > limit:
        lines += ["", "  The report gives the reasons for the other verdicts."]
    return lines


def _interventions(record: xr.Dataset) -> list[str]:
    rows = [["filter", "N", "interventions per run (se)", "redraws per run (se)"]]
    for name, runs in each(record, "filter"):
        for n_particles, cell in each(runs, "n_particles"):
            counts = [
                f"{phrases.number(cell[kind])} ({phrases.number(cell[kind + '_se'], 2)})"
                for kind in ("interventions", "redraws")
            ]
            rows.append([name, str(n_particles), *counts])
    return _aligned(rows)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[phrases.one_line(cell, 40) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
