"""The report as plain text: what a run prints when it ends, and what a notebook shows."""

import html
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import study_of
from pfcore.report import answer, phrases, sections, selection
from pfcore.report.doubts import backends, design_note, doubts
from pfcore.report.selection import Table

WIDTH = 100
MAX_ROWS = 18


@np.errstate(all="ignore")
def closing_text(summary: xr.Dataset, folder: Path | str) -> str:
    """The answer, the warnings, the targets and each section's sentence, and where the results are."""
    summary, name = selection.prepared(summary), study_of(summary).get("name", Path(folder).name)
    lines = [f"Study {phrases.one_line(name)}", *_opening(summary), *_details(summary)]
    return "\n".join([*lines, "", f"Results: {folder}", f"Report:  {Path(folder) / 'report.html'}"])


@np.errstate(all="ignore")
def recap(summaries: Sequence[xr.Dataset]) -> str:
    """What ends a run of several studies: the answers of all but the last, whose text is still on screen."""
    lines = []
    for summary in map(selection.prepared, summaries[:-1]):
        lines += ["", f"The result of {phrases.one_line(study_of(summary).get('name', 'study'))}"]
        lines += _opening(summary)
    return "\n".join(lines[1:])


@np.errstate(all="ignore")
def notebook_view(summary: xr.Dataset, folder: Path | str) -> str:
    """HTML for a notebook: the answer, the warnings and the targets, with the sections folded below."""
    summary = selection.prepared(summary)
    warnings = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in doubts(summary))
    table, details = (
        html.escape("\n".join(lines).strip("\n"))
        for lines in (
            _targets(summary),
            [*_details(summary), "", f"  Report: {Path(folder) / 'report.html'}"],
        )
    )
    return (
        f"<p><strong>{html.escape(answer.answer(summary))}</strong></p>{warnings}"
        f'<pre style="overflow-x: auto">{table}</pre>'
        f'<details><summary>The details</summary><pre style="overflow-x: auto">{details}</pre></details>'
    )


def _opening(summary: xr.Dataset) -> list[str]:
    warnings = [line for text in doubts(summary) for line in _paragraph(f"Warning: {text}")]
    return [*_paragraph(answer.answer(summary)), *warnings, *_targets(summary)]


def _targets(summary: xr.Dataset) -> list[str]:
    advice = answer.advice(summary)
    return [*_aligned(answer.target_table(summary)), *_paragraph(advice.sentence), *_indented(advice.keys)]


def _details(summary: xr.Dataset) -> list[str]:
    lines, study = [], study_of(summary)
    for section in sections.sections(summary):
        lines += _paragraph(section.sentence) + _aligned(section.table if section.in_terminal else None)
    if keys := (design := study.get("design") or {}).get("keys"):
        note = design_note(design) if design.get("settles", True) else ""  # otherwise it is a warning
        lines += _paragraph(f"{note} These keys repeat the design:".strip()) + _indented(
            phrases.as_yaml(keys)
        )
    if any(algorithm["backend"] != "compiled" for algorithm in study.get("algorithms", {}).values()):
        lines += _paragraph(" ".join(backends(summary)))
    return lines


def _plain(text: str) -> str:
    """The report's own symbols, for a terminal that may have none of them."""
    text = re.sub(r"(?<=\|error\|)[⁰¹²³⁴-⁹]+|(?<=\bN)[⁰¹²³⁴-⁹]+", _as_power, phrases.one_line(text))
    return text.replace("√N", "sqrt(N)").replace(" ± ", " +/- ").replace("N ≤ ", "N <= ")


def _as_power(match: re.Match[str]) -> str:
    return f"^{unicodedata.normalize('NFKC', match[0])}"


def _paragraph(text: str) -> list[str]:
    return ["", *phrases.wrapped(_plain(text), WIDTH, "  ")] if text else []


def _indented(text: str) -> list[str]:
    return [f"    {line}" for line in text.splitlines()]


def _aligned(table: Table | None) -> list[str]:
    if table is None:
        return []
    cells = [
        [phrases.one_line(_plain(cell), 60) for cell in row]
        for row in [table.headings, *table.rows[:MAX_ROWS]]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rest = [f"  The report has {len(table.rows) - MAX_ROWS} more rows."] * (len(table.rows) > MAX_ROWS)
    return ["", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells), *rest]
