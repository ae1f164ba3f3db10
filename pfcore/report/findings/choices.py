"""Sentences that help to choose a filter."""

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import theory_of
from pfcore.report import selection
from pfcore.report.findings.sizes import TIE, across_backends
from pfcore.report.phrases import listed, number, quoted, stretches, with_interval, with_se
from pfcore.report.selection import each


def interventions(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for name, runs in each(record.sel(filter=selection.with_threshold(record)), "filter"):
        ladder = runs["n_particles"].values.tolist()
        if not (runs["interventions"] > 0).any():
            paragraphs.append(f"{quoted(name)} never intervenes.")
            continue
        ends = [
            f"{with_se(cell, 'interventions')} steps of a run at N = {count} "
            f"({number(cell['redraws'])} redraws)"
            for count, cell in each(runs.sel(n_particles=sorted({ladder[0], ladder[-1]})), "n_particles")
        ]
        text = f"{quoted(name)} intervenes in {listed(ends)}."
        if (exhausted := runs["exhausted"].values > 0).any():
            text += (
                f" At N = {stretches(ladder, exhausted)} some steps use every redraw and still fall short: "
                f"up to {number(runs['exhausted'].max(), 2)} a run."
            )
        paragraphs.append(text)
    return paragraphs


def comparisons(record: xr.Dataset, with_cost: bool = True) -> list[str]:
    """Each filter against the first."""
    baseline, *others = record["filter"].values.tolist()
    paragraphs = []
    for name in others:
        sentences = []
        for functional, series in each(record.sel(filter=name, baseline=baseline), "functional"):
            for title, _, rate in selection.rates_of(series):
                if outcome := _outcome(rate):
                    sentences.append(f"{title} of {functional} is {outcome}.")
        if with_cost and "cpu_seconds" in record:
            costs = record["cpu_seconds"]
            ratio = (costs.sel(filter=name) / costs.sel(filter=baseline)).values
            ends = {int(record["n_particles"][at]): ratio[at] for at in (0, -1) if np.isfinite(ratio[at])}
            if ends:
                times = listed(f"{number(value, 2)} at N = {count}" for count, value in ends.items())
                sentences.append(
                    f"The ratio of CPU times is {times}{across_backends(record, [name, baseline])}."
                )
        if sentences:
            paragraphs.append(f"{quoted(name)} against {quoted(baseline)}: {' '.join(sentences)}")
    return paragraphs


def _outcome(rate: xr.Dataset) -> str:
    """Where the paired interval lies below 1, and where above, with the clearest ratio of each."""
    ladder, clauses = rate["n_particles"].values.tolist(), []
    low, high = rate["moment_ratio_low"].values, rate["moment_ratio_high"].values
    if np.isnan(low).all():
        return ""
    for word, margin in (("lower", 1 - high), ("higher", low - 1)):
        if (differs := margin > 0).any():
            clearest = rate.isel(n_particles=int(np.nanargmax(margin)))
            at = f" at N = {clearest['n_particles'].item()}" if differs.sum() > 1 else ""
            ratio = with_interval(clearest, "moment_ratio")
            clauses.append(f"{word} at N = {stretches(ladder, differs)}, with a ratio of {ratio}{at}")
    if clauses:
        return "; it is ".join(clauses)
    return "the same at every N" if (low == high).all() else "not measurably different at any N"


def best_for_a_budget(record: xr.Dataset) -> list[str]:
    """At the rate 1/N, the CPU time to reach an error is proportional to mean square error times CPU time."""
    if record.sizes["filter"] < 2 or "cpu_seconds" not in record:
        return []
    top = record.isel(n_particles=-1, functional=0)
    theories = [theory_of(record, name) for name in record["filter"].values]
    comparable = [
        one.uses_particles and not one.faster and one.target == theories[0].target for one in theories
    ]
    price = (top["rms_error"] ** 2 * top["cpu_seconds"]).where(
        top["bias_floor"].isnull() & (top["collapsed"] == 0) & np.array(comparable)
    )
    ranked = sorted(pair for pair in zip(price.values, top["filter"].values, strict=True) if pair[0] > 0)
    if len(ranked) < 2:
        return []
    lowest = ranked[0][0]
    best = [quoted(name) for value, name in ranked if value <= TIE * lowest]
    rest = [f"{quoted(name)} takes {number(value / lowest, 2)} times" for value, name in ranked[len(best) :]]
    text = (
        f"{'For' if all(comparable) else 'Among the filters with the rate 1/N, for'} a given CPU time "
        f"near N = {top['n_particles'].item()}, {listed(best)} "
        f"{'has' if len(best) == 1 else 'tie for'} the lowest mean square error in "
        f"{top['functional'].item()}{across_backends(record, [name for _, name in ranked])}."
    )
    return [f"{text} For the same error, {listed(rest)} as long." if rest else text]
