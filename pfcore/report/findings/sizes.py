"""Sentences on how many particles are needed, and on which filter gets there first."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import has_reference, study_of, theory_of
from pfcore.analysis.reliability import is_unreliable
from pfcore.report.phrases import listed, number, particle_count, quoted, whole, with_interval
from pfcore.report.selection import each, estimand
from pfcore.variables.verdicts import Basis

TIE = 1.2  # timings vary this much with a machine's load
WITHOUT_RARE_RUNS = ", not counting rare runs far below the rest"


def needs(point: Any, name: str) -> str:
    """What a particle count in a row or selection says, to follow its target; empty if nothing."""
    basis, ladder_end = np.asarray(point[f"{name}_basis"]).item(), whole(float(point[f"{name}_low"]))
    count = f"N = {with_interval(point, name, particle_count)}"
    if np.isinf(point[f"{name}_high"]):
        count = f"N = {particle_count(float(point[name]))} (at least {ladder_end})"
    text = {
        Basis.MEASURED: f"needs {count}",
        Basis.EXTRAPOLATED: f"needs {count}, by extrapolation",
        Basis.ROUGH: f"needs roughly {count}",
        Basis.AT_MOST: f"needs at most N = {whole(float(point[name]))}",
        Basis.MORE_THAN: f"needs more than N = {ladder_end}",
        Basis.OUT_OF_REACH: "is out of reach, because of the bias",
        Basis.ANY: "is met without particles",
    }.get(basis, "")
    # A sample's variance leaves out a lower tail that it has not met, and that can be most of the true one.
    names_a_count = basis in (Basis.MEASURED, Basis.EXTRAPOLATED, Basis.ROUGH, Basis.AT_MOST)
    if name == "particles_for_likelihood" and names_a_count:
        text += WITHOUT_RARE_RUNS
    return text


def particles_needed(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for _, runs in each(record, "functional"):
        for name, series in each(runs, "filter"):
            targets = [(number(target["target_error"]), target) for _, target in each(series, "target")]
            average, worst = (
                "; ".join(f"{error} {text}" for error, target in targets if (text := needs(target, count)))
                for count in ("particles_needed", "particles_needed_worst_time")
            )
            if average:
                text = f"With {quoted(name)}, an RMS error in {estimand(series, name)} of {average}."
                paragraphs.append(
                    f"{text} At the worst time, {worst}." if worst not in ("", average) else text
                )
    if not paragraphs:
        if has_reference(record) or study_of(record).get("target_errors"):
            return []
        return ["With no reference there are no default targets for the error; target_errors sets some."]
    notes = ["An RMS error is an average over all times, unless it is said to be the worst time's."]
    kinds = {
        *record["particles_needed_basis"].values.flat,
        *record["particles_needed_worst_time_basis"].values.flat,
    }
    if kinds & {Basis.AT_MOST, Basis.MORE_THAN}:
        notes.append('"At most" and "more than" mark targets outside the range where the rate was measured.')
    if Basis.ROUGH in kinds:
        notes.append('A "rough" count needs more replications before it can be relied on.')
    if not study_of(record).get("target_errors"):
        notes.append(
            "These targets are set from the exact filter's standard deviation; target_errors sets others."
        )
    return [*paragraphs, " ".join(notes)]


def baselines(record: xr.Dataset) -> list[str]:
    """Each baseline's error, and the N from which each particle filter has a lower one."""
    if is_unreliable(record):
        return []
    paragraphs = []
    for functional, runs in each(record, "functional"):
        for name, against in each(runs, "baseline"):
            theory = theory_of(record, name)
            if not theory.baseline:
                continue
            top = runs.sel(filter=name).isel(n_particles=-1)
            where = f"at N = {top['n_particles'].item()}" if theory.uses_particles else "whatever N is"
            if not theory.uses_particles and top["reference_ratio"] >= 1:
                paragraphs.append(
                    f"{quoted(name)} agrees with the reference in {functional}, to within the reference's "
                    "error bound, so this study cannot show that any filter beats it."
                )
                continue
            sentences = [
                f"{quoted(name)} has an RMS error in {functional} of {number(top['rms_error'])} {where}."
            ]
            for other, point in each(against, "filter"):
                if point["particles_to_beat_basis"] == Basis.OUT_OF_REACH:
                    sentences.append(f"{quoted(other)} does not beat that at any N.")
                elif text := needs(point, "particles_to_beat"):
                    sentences.append(f"To beat that, {quoted(other)} {text}.")
            paragraphs.append(" ".join(sentences))
    return paragraphs


def cheapest(target: xr.Dataset) -> list[tuple[float, str]]:
    """The CPU seconds in which each filter reaches one target, least first; empty if the least is unknown."""
    if "cpu_seconds" not in target:
        return []
    estimated = theory_of(target, target["filter"].values[0]).target
    ranked, bounded, at_least = [], [], []
    for name, series in each(target, "filter"):
        basis, seconds = series["particles_needed_basis"].item(), series["cpu_seconds"].values
        known = seconds > 0
        if theory_of(target, name).target != estimated or not known.any() or basis == Basis.OUT_OF_REACH:
            continue
        ladder, seconds = series["n_particles"].values[known], seconds[known]
        count = series["particles_needed"].item()
        if basis == Basis.MORE_THAN:
            at_least.append(seconds[-1])
        elif np.isfinite(count):
            ranked.append((_seconds_at(count, ladder, seconds), name))
            bounded += [name] * (basis == Basis.AT_MOST)
    ranked.sort()
    if not ranked or set(bounded) - {ranked[0][1]} or min(at_least, default=np.inf) < ranked[0][0]:
        return []
    return ranked


def replication_seconds(summary: xr.Dataset, counts: Sequence[float]) -> float:
    """The CPU seconds of one replication of every record and filter at each count; NaN if none was timed."""
    if "cpu_seconds" not in summary or not (summary["cpu_seconds"] > 0).any():
        return np.nan
    ladder, total = summary["n_particles"].values, 0.0
    for seconds in summary["cpu_seconds"].transpose(..., "n_particles").values.reshape(-1, len(ladder)):
        if (known := seconds > 0).any():
            total += sum(_seconds_at(count, ladder[known], seconds[known]) for count in counts)
    return total


def _seconds_at(count: float, ladder: np.ndarray, seconds: np.ndarray) -> float:
    """Interpolated on the ladder, and in proportion to N above it."""
    within = np.exp(np.interp(np.log(count), np.log(ladder), np.log(seconds)))
    return float(within * max(count / ladder[-1], 1))


def tying(ranked: list[tuple[float, str]]) -> list[str]:
    return [name for seconds, name in ranked if seconds <= TIE * ranked[0][0]]


def across_backends(record: xr.Dataset, names: list[str]) -> str:
    """A caution to follow a comparison of these filters' CPU times; empty if they share a backend."""
    algorithms, ran = study_of(record).get("algorithms", {}), dict[str, list[str]]()
    for name in names:
        if name in algorithms:
            ran.setdefault(algorithms[name]["backend"], []).append(quoted(name))
    if len(ran) < 2:
        return ""
    where = "; ".join(f"{backend} for {listed(those)}" for backend, those in ran.items())
    return f" (the backends differ: {where})"


def least_time(record: xr.Dataset) -> list[str]:
    """For each target in the first functional, the filters by the CPU time in which they reach it."""
    paragraphs = []
    for _, target in each(record.isel(functional=0), "target"):
        if len(ranked := cheapest(target)) > 1:
            times = listed(f"{number(seconds, 2)} s with {quoted(name)}" for seconds, name in ranked)
            error = f"{number(target['target_error'])} in {estimand(target, ranked[0][1])}"
            bound = target["particles_needed_basis"].sel(filter=ranked[0][1]) == Basis.AT_MOST
            times += across_backends(record, [name for _, name in ranked])
            paragraphs.append(
                f"A run with an RMS error of {error} takes {'at most' if bound else 'about'} {times}."
            )
    return paragraphs
