"""Every reason to doubt a study's answer. The report and `particles_for` both take them from here."""

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import theory_of
from pfcore.analysis.reliability import doubt_of, is_unreliable
from pfcore.report import selection
from pfcore.report.findings import conditions, diagnostics, likelihood, limits
from pfcore.report.phrases import listed
from pfcore.report.selection import each

MOST_RECORDS = 3  # whose reference's faults are given in full


@np.errstate(all="ignore")
def doubts(summary: xr.Dataset) -> list[str]:
    """A paragraph for each, gravest first. Bias and lost tracks are those of the first record."""
    record = summary.isel(record=0)
    records = [part for _, part in each(selection.by_record(summary), "record")]
    trusted = [place for place, part in enumerate(records) if not is_unreliable(part)]
    paragraphs = [*unreliable_reference(summary), *diagnostics.collapses(summary), *limits.limits(summary)]
    if trusted:
        paragraphs.append(diagnostics.coarse_reference(summary.isel(record=trusted)))
    if 0 in trusted:
        paragraphs += [*diagnostics.lasting_biases(record), *diagnostics.tracks_still_lost(record)]
    paragraphs += conditions.failures_of_h0(summary)
    for name, series in each(record, "filter"):
        if theory_of(record, name).uses_particles:
            paragraphs += likelihood.cautions(name, series)
    return list(filter(None, paragraphs))


def unreliable_reference(summary: xr.Dataset) -> list[str]:
    """Why a pool cannot be trusted, for each record that has such a pool."""
    records: dict[str, list[int]] = {}
    for number, record in each(selection.by_record(summary), "record"):
        if doubt := doubt_of(record):
            records.setdefault(doubt, []).append(number)
    if summary.sizes["record"] == 1:
        return list(records)
    paragraphs = [f"Record {listed(numbers)}: {doubt}" for doubt, numbers in records.items()]
    if rest := [number for numbers in list(records.values())[MOST_RECORDS:] for number in numbers]:
        paragraphs[MOST_RECORDS:] = [f"The same holds for record {listed(rest)}; see reference_doubt."]
    return paragraphs
