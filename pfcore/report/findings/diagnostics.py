"""Sentences on what may stand between the numbers and the theory."""

import numpy as np
import xarray as xr

from pfcore.analysis.convergence.diagnostics import likely_causes
from pfcore.analysis.inputs import has_reference, study_of, theory_of
from pfcore.analysis.reliability import is_unreliable
from pfcore.analysis.statistics.bias import UNREACHED_SHARE
from pfcore.report import phrases, selection
from pfcore.report.phrases import listed, number, percent, quoted
from pfcore.report.selection import each

NOTABLE_SHARE = 0.2  # of a moment, for one replication to carry
NEGLIGIBLE_RATIO = 0.1  # of the RMS error, for the reference's error bound
NOTABLE_BIAS = 0.05  # of the mean square error


def collapses(summary: xr.Dataset) -> list[str]:
    if not (note := selection.collapse_note(summary)):
        return []
    return [
        f"In {int(summary['collapsed'].sum())} of {int(summary['replications'].sum())} runs every particle's "
        f"weight reached zero. {note} The errors at those N are the survivors', and flatter the filter."
    ]


def lost_tracks(record: xr.Dataset) -> list[str]:
    if record["lost_tracks"].isnull().all() or is_unreliable(record):
        return []
    order, ladder = record["order"].values.max(), record["n_particles"].values
    moment, paragraphs = phrases.moment_name(order), []
    for name, runs in each(record.sel(order=order), "filter"):
        series = runs.isel(
            functional=int(runs["lost_tracks"].fillna(0).sum("n_particles").argmax("functional"))
        )
        lost, shares = series["lost_tracks"].values, np.nan_to_num(series["largest_share"].values)
        if not (lost > 0).any():
            continue
        first, last = np.flatnonzero(lost > 0)[[0, -1]]
        text = f"{quoted(name)} loses the track of {series['functional'].item()} in "
        text += listed(f"{percent(lost[at])} of runs at N = {ladder[at]}" for at in sorted({first, last}))
        is_top = last + 1 == len(ladder)
        text += ", the top of the ladder." if is_top else f", and in none from N = {ladder[last + 1]} up."
        if (rules := series["lost_share"].values > 0.5).any():
            text += f" Those steps carry most of {moment} at N = {phrases.stretches(ladder.tolist(), rules)}."
        if shares.max() > NOTABLE_SHARE and series["replications"].max() * NOTABLE_SHARE > 2:
            text += f" At N = {ladder[shares.argmax()]} one run carries {percent(shares.max())} of {moment}."
        paragraphs.append(text)
    meaning = "an error of more than three standard deviations of the exact filter"
    rarest = np.fmax.reduce(record["rarest_visible_loss"].values[..., -1], axis=None)
    unseen = f"A loss rarer than 1 run in {phrases.whole(1 / rarest)} could have escaped this study."
    if (record["posterior_tail_index"] <= 2).any():
        unseen += " No loss can be seen at a time where that standard deviation does not exist."
    if not paragraphs:
        return [f"No run has {meaning}, so no track is lost. {unseen}"]
    return [f"A run loses the track if at some time it has {meaning}. {unseen}", *paragraphs]


def tracks_still_lost(record: xr.Dataset) -> list[str]:
    """The filters whose lost tracks carry much of the mean square error even at the largest N."""
    top, paragraphs = record.isel(n_particles=-1).sel(order=selection.leading_order(record)), []
    for name, runs in each(top.sel(filter=selection.with_particles(record)), "filter"):
        cell = runs.isel(functional=int(runs["lost_share"].fillna(0).argmax("functional")))
        if cell["lost_share"] > NOTABLE_SHARE:
            paragraphs.append(
                f"At N = {cell['n_particles'].item()}, the largest that was run, {quoted(name)} still loses "
                f"the track of {cell['functional'].item()} in {percent(cell['lost_tracks'].item())} of runs."
            )
    return paragraphs


def _top_cells(record: xr.Dataset) -> list[tuple[str, str, xr.Dataset]]:
    """Each particle filter and functional, at the largest N."""
    top = record.isel(n_particles=-1).sel(filter=selection.with_particles(record))
    return [(name, *cell) for name, runs in each(top, "filter") for cell in each(runs, "functional")]


def lasting_biases(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for name, functional, cell in _top_cells(record):
        if np.isfinite(cell["bias_floor"]):
            share, relative = percent(cell["bias_share"].item()), cell["relative_bias"].item()
            size = f", or {percent(relative)} of the exact value" if np.isfinite(relative) else ""
            paragraphs.append(
                f"{quoted(name)} has a bias in {functional} that more particles do not remove: "
                f"{number(cell['bias_floor'])} RMS{size}. At N = {cell['n_particles'].item()} it makes "
                f"{share} of the mean square error; the Monte Carlo error is "
                f"{number(np.sqrt(cell['error_variance']))} RMS. "
                f"{likely_causes(theory_of(record, name))}".strip()
            )
    return paragraphs


def bias(record: xr.Dataset) -> list[str]:
    """What there is to say beside `lasting_biases`."""
    if not has_reference(record):
        return ["The study has no reference, so it cannot see bias. Every error here is Monte Carlo spread."]
    if is_unreliable(record):
        return []
    cells, where, paragraphs = _top_cells(record), f"N = {record['n_particles'].values[-1]}", []
    passing = [
        f"{percent(cell['bias_share'].item())} for {functional} with {quoted(name)}"
        for name, functional, cell in cells
        if cell["bias_floor"].isnull() and _has_bias(cell)
    ]
    if passing:
        paragraphs.append(
            f"At {where} a bias that is not shown to last makes this share of the mean square error: "
            f"{listed(passing)}. Every particle filter has a bias that falls as N grows; only a longer "
            f"ladder can tell it from one that stays."
        )
    is_measured = any(cell["bias_share_se"].notnull() for *_, cell in cells)
    if is_measured and not paragraphs and record["bias_floor"].isnull().all():
        return [f"No lasting bias stands out from the Monte Carlo error at {where}."]
    return paragraphs


def _has_bias(cell: xr.Dataset) -> bool:
    """Whether the bias is both significant and large enough to mention."""
    if cell["unreached_share"] > UNREACHED_SHARE:
        return False
    return bool(cell["bias_share"] > max(3 * cell["bias_share_se"].item(), NOTABLE_BIAS))


def errors_at_top(record: xr.Dataset) -> list[str]:
    """Each filter's error at the largest N, split into bias and Monte Carlo error where it has a bias."""
    if is_unreliable(record):
        return []
    paragraphs = []
    for functional, top in each(record.isel(n_particles=-1), "functional"):
        errors = []
        for name, cell in each(top, "filter"):
            text = f"{phrases.with_se(cell, 'rms_error')} for {quoted(name)}"
            if (estimated := selection.estimand(cell, name)) != functional:
                text += f" (in {estimated})"
            if _has_bias(cell):
                parts = (number(np.sqrt(cell[part]), 2) for part in ("squared_bias", "error_variance"))
                text += " (bias {}, Monte Carlo error {})".format(*parts)
            errors.append(text)
        paragraphs.append(
            f"At N = {top['n_particles'].item()} the RMS error of {functional} is {listed(errors)}."
        )
    return paragraphs


def _reference_ratio(summary: xr.Dataset) -> float:
    """A filter without particles may be exact, and then its error says nothing of the reference."""
    ratios = summary["reference_ratio"].sel(filter=selection.with_particles(summary))
    return float(np.fmax.reduce(ratios.values, axis=None, initial=np.nan))


def coarse_reference(summary: xr.Dataset) -> str:
    matters = summary["reference_matters"].sel(filter=selection.with_particles(summary)) == 1
    if not matters.any():
        return ""
    ladder = summary["n_particles"].values.tolist()
    where = phrases.stretches(ladder, matters.any(["record", "filter", "functional"]).values)
    return (
        f"The reference's own error bound reaches {percent(_reference_ratio(summary))} of the measured RMS "
        f"error. That is large enough to matter at N = {where}: there the error may be the reference's."
    )


def reference(summary: xr.Dataset) -> list[str]:
    method, reason = (summary.attrs.get(f"reference_{key}", "") for key in ("method", "method_reason"))
    if not has_reference(summary):
        return ["There is none. Errors are measured about the mean of the replications at each N."]
    sentences = [f"Errors are measured against the {quoted(method)} reference."] if method else []
    if reason:
        sentences.append(f"{reason[0].upper()}{reason[1:].rstrip('.')}.")
    ratio = _reference_ratio(summary)
    if ratio < 1e-3:
        sentences.append("Its own error is under 0.1% of the smallest error measured.")
    elif np.isfinite(ratio):
        remark = ": too little to matter" * bool(ratio <= NEGLIGIBLE_RATIO)
        sentences.append(f"Its own error bound is at most {percent(ratio)} of the RMS error{remark}.")
    return [" ".join(sentences)] if sentences else []


def backends(summary: xr.Dataset) -> list[str]:
    ran: dict[str, list[str]] = {}
    for name, algorithm in study_of(summary).get("algorithms", {}).items():
        ran.setdefault(algorithm["backend"], []).append(quoted(name))
    return [
        " ".join(f"{listed(names)} ran on the {backend} backend." for backend, names in ran.items())
    ] * bool(ran)
