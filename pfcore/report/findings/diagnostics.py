"""Sentences on what may stand between the numbers and the theory."""

import numpy as np
import xarray as xr

from pfcore.analysis.convergence.diagnostics import likely_causes
from pfcore.analysis.inputs import has_reference, study_of, theory_of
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
    if record["lost_tracks"].isnull().all():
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


def bias(record: xr.Dataset) -> list[str]:
    if not has_reference(record):
        return ["The study has no reference, so it cannot see bias. Every error here is Monte Carlo spread."]
    top = record.isel(n_particles=-1).sel(filter=selection.with_particles(record))
    where, paragraphs, passing = f"N = {top['n_particles'].item()}", [], []
    for name, runs in each(top, "filter"):
        for functional, cell in each(runs, "functional"):
            share, relative = percent(cell["bias_share"].item()), cell["relative_bias"].item()
            if np.isfinite(cell["bias_floor"]):
                size = f", or {percent(relative)} of the exact value" if np.isfinite(relative) else ""
                paragraphs.append(
                    f"{quoted(name)} has a bias in {functional} that more particles do not remove: "
                    f"{number(cell['bias_floor'])} RMS{size}. At {where} it makes {share} of the mean square "
                    f"error; the Monte Carlo error is {number(np.sqrt(cell['error_variance']))} RMS. "
                    f"{likely_causes(theory_of(record, name))}".strip()
                )
            elif _has_bias(cell):
                passing.append(f"{share} for {functional} with {quoted(name)}")
    if passing:
        paragraphs.append(
            f"At {where} a bias that is not shown to last makes this share of the mean square error: "
            f"{listed(passing)}. Every particle filter has a bias that falls as N grows; only a longer "
            f"ladder can tell it from one that stays."
        )
    if not paragraphs and top["bias_share_se"].notnull().any():
        return [f"No lasting bias stands out from the Monte Carlo error at {where}."]
    return paragraphs


def _has_bias(cell: xr.Dataset) -> bool:
    """Whether the bias is both significant and large enough to mention."""
    if cell["unreached_share"] > UNREACHED_SHARE:
        return False
    return bool(cell["bias_share"] > max(3 * cell["bias_share_se"].item(), NOTABLE_BIAS))


def errors_at_top(record: xr.Dataset) -> list[str]:
    """Each filter's error at the largest N, split into bias and Monte Carlo error where it has a bias."""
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


def reference(summary: xr.Dataset) -> list[str]:
    method, reason = (summary.attrs.get(f"reference_{key}", "") for key in ("method", "method_reason"))
    if not has_reference(summary):
        return ["There is none. Errors are measured about the mean of the replications at each N."]
    sentences = [f"Errors are measured against the {quoted(method)} reference."] if method else []
    if reason:
        sentences.append(f"{reason[0].upper()}{reason[1:].rstrip('.')}.")
    # A filter without particles may be exact, and then its error says nothing of the reference.
    summary = summary.sel(filter=selection.with_particles(summary))
    ratio = np.fmax.reduce(summary["reference_ratio"].values, axis=None, initial=np.nan)
    if (matters := summary["reference_matters"] == 1).any():
        ladder = summary["n_particles"].values.tolist()
        where = phrases.stretches(ladder, matters.any(["record", "filter", "functional"]).values)
        sentences.append(
            f"Its own error bound reaches {percent(ratio)} of the measured RMS error. That is large enough "
            f"to matter at N = {where}: there the error may be the reference's."
        )
    elif ratio < 1e-3:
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
