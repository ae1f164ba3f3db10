"""Every reason to doubt a study's answer, and the checks that gave none.

The report, the terminal and `particles_for` all take their warnings from here. Each is a short paragraph,
whose first sentence can stand alone.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pfcore.analysis.convergence.diagnostics import likely_causes
from pfcore.analysis.inputs import goal_of, has_reference, is_against_truth, study_of
from pfcore.analysis.statistics.errors import UNREACHED_SHARE
from pfcore.analysis.theory import weights_spoil
from pfcore.report import selection
from pfcore.report.answer import main_target
from pfcore.report.phrases import capital, instant, listed, moment_name, number, percent, quoted, whole
from pfcore.report.selection import Point
from pfcore.variables.summary import LOST_SDS, NORM

MOST_OF_A_KIND = 3  # doubts of one kind that are given in full
NOTABLE_SHARE = 0.2  # of a moment, for lost tracks to carry
# A variance this many times what the acceptance rate implies comes mostly from a heavy lower tail.
HEAVY_TAIL = 2.0


@np.errstate(all="ignore")
def doubts(summary: xr.Dataset) -> list[str]:
    """A paragraph for each doubt, gravest first. Biases and lost tracks are those of the first record."""
    summary = selection.prepared(summary)
    study, goal = study_of(summary), goal_of(summary)
    kinds = [_unreliable_reference, _collapses]
    if not is_against_truth(summary):
        kinds += [_heavy_weights, _failures_of_h0]
        if goal != "likelihood":
            kinds += [_heavy_tails, _rare_events, _coarse_reference, _biases, _tracks_still_lost]
        if goal != "error":
            kinds.append(_likelihoods)
    parts = selection.sweep_parts(summary) if "sweep" in summary.dims else [("", summary)]
    paragraphs = []
    for kind in kinds:
        found = {value: texts for value, part in parts if (texts := list(kind(part)))}
        texts = next(iter(found.values()), [])
        if len(texts) > MOST_OF_A_KIND + 1:
            texts[MOST_OF_A_KIND:] = []
            texts[-1] += " There are more cases of this kind, which summary.zarr holds."
        paragraphs += [text + _where_in_sweep(summary, list(found)) for text in texts]
    if not has_reference(summary) and goal != "likelihood":
        paragraphs.append("The study has no reference, so it cannot see bias. Every error here is a spread.")
    if not (design := study.get("design") or {}).get("settles", True):
        paragraphs.append(f"The pilot's design may leave the question open. {design_note(design)}")
    return list(dict.fromkeys([*paragraphs, *study.get("notices", ())]))


def design_note(design: dict) -> str:
    note = design.get("note") or ""
    return note if isinstance(note, str) else " ".join(note)


def _where_in_sweep(summary: xr.Dataset, values: list[str]) -> str:
    if "sweep" not in summary.dims:
        return ""
    key = "row" if "point_repeats" in summary else f"{selection.sweep_key(summary)} ="
    others = f" A doubt of this kind also holds at {key} {listed(values[1:], 3)}." * (len(values) > 1)
    return f" This is at {key} {values[0]}.{others}"


def _where(point: Point, time: str, among: np.ndarray) -> str:
    """The time that a variable holds for the first of the chosen records."""
    first = point.at(record=int(np.argmax(among)))
    return f"t = {instant(first[time])}" + f" of record {first['record']}" * (len(among) > 1)


def _unreliable_reference(summary: xr.Dataset) -> Iterator[str]:
    records: dict[str, list[int]] = {}
    for record in Point(summary).each("record"):
        if doubt := record["reference_doubt"]:
            records.setdefault(doubt, []).append(record["record"])
    for doubt, numbers in records.items():
        start, _, signs = doubt.partition(" is unreliable: ")
        headline = f"{start} is unreliable, so the errors measured against it may be far off"
        text = ". ".join([headline, *map(capital, signs.split("; "))]) if signs else doubt
        yield text + f" This is on record {listed(numbers, 3)}." * (summary.sizes["record"] > 1)


def _collapses(summary: xr.Dataset) -> Iterator[str]:
    if note := selection.collapse_note(summary):
        yield (
            f"In {int(summary['collapsed'].sum())} of {int(summary['replications'].sum())} runs every "
            f"particle's weight reached zero. {note} The survivors flatter the filter, and the variance of "
            "its log-likelihood is undefined there."
        )


def _heavy_weights(summary: xr.Dataset) -> Iterator[str]:
    for runs in Point(summary).each("filter"):
        index, orders = runs["weight_tail_index"], runs["order"]
        least = np.fmin.reduce(index)
        if (spoilt := weights_spoil(least, orders)).any():
            fault = "infinite variance" if least <= 2 else f"moments only below order {number(least)}"
            yield (
                f"The importance weights of {runs.name} have {fault} at "
                f"{_where(runs, 'weight_tail_time', index == least)}, by a numerical check. The theory's "
                f"rate does not hold for {listed(map(moment_name, orders[spoilt]))}. More particles do not "
                "help, but a proposal with heavier tails does."
            )


def _flagged(summary: xr.Dataset, flags: xr.DataArray) -> list[Point]:
    """The functionals, other than the norm, for which any flag is set."""
    is_set = flags.values.reshape(-1, summary.sizes["functional"]).any(axis=0)
    places = np.flatnonzero(is_set & (summary["functional"].values != NORM))
    return [Point(summary, functional=place) for place in places[: MOST_OF_A_KIND + 2]]


def _heavy_tails(summary: xr.Dataset) -> Iterator[str]:
    for series in _flagged(summary, summary["posterior_tail_index"] <= 2):
        least = np.fmin.reduce(index := series["posterior_tail_index"])
        lacks = "neither a mean nor a standard deviation" if least <= 1 else "no standard deviation"
        place = _where(series, "posterior_tail_time", index == least)
        yield f"Under the exact filter {series['functional']} has {lacks} at {place}."
    for series in _flagged(summary, summary["error_tail_index"] <= max(summary["order"].values.max(), 2)):
        least = np.fmin.reduce(series["error_tail_index"], axis=None)
        worst = [runs for runs in series.each("filter") if (runs["error_tail_index"] == least).any()]
        yield (
            f"With {listed((runs.name for runs in worst), 3)}, the error in {series['functional']} has "
            f"infinite moments from order {number(least)} up, at every N. Its tails are too heavy at "
            f"{_where(worst[0], 'error_tail_time', worst[0]['error_tail_index'] == least)}. For those orders "
            "the tables and figures show means of the runs, which estimate nothing."
        )


def _rare_events(summary: xr.Dataset) -> Iterator[str]:
    for series in _flagged(summary, summary["unreached_share"].isel(n_particles=-1) > UNREACHED_SHARE):
        top = series.at(n_particles=-1)
        names = [
            runs.name for runs in top.each("filter") if (runs["unreached_share"] > UNREACHED_SHARE).any()
        ]
        yield (
            f"{top['functional']} depends on an event that is too rare for these particle counts. At N = "
            f"{top['n_particles']}, most runs of {listed(names, 3)} have no particle in it. The errors "
            "measured for it may be far below the true ones."
        )


def _particle_filters(point: Point) -> list[Point]:
    return [runs for runs in point.each("filter") if runs.theory.uses_particles]


def _reference_ratio(summary: xr.Dataset) -> float:
    """The largest ratio of the reference's error bound to a particle filter's error, on trusted records."""
    trusted = summary["reference_reliable"].values != 0
    ratios = [runs["reference_ratio"][trusted].ravel() for runs in _particle_filters(Point(summary))]
    return float(np.fmax.reduce(np.concatenate([[np.nan], *ratios])))


def _coarse_reference(summary: xr.Dataset) -> Iterator[str]:
    trusted = summary["reference_reliable"].values != 0
    flags = [runs["reference_matters"][trusted] == 1 for runs in _particle_filters(Point(summary))]
    if np.any(flags):
        first = summary["n_particles"].values[np.any(flags, axis=(0, 1, 3))][0]
        yield (
            f"From N = {first} up, the measured error may be the reference's own. The bound on the "
            f"reference's error reaches {percent(_reference_ratio(summary))} of the measured RMS error."
        )


def _at_top(summary: xr.Dataset) -> list[Point]:
    """Each particle filter at the largest N on the first record, if its reference can be trusted."""
    top = Point(summary, record=0, n_particles=-1)
    return _particle_filters(top) if top["reference_reliable"] != 0 else []


def _biases(summary: xr.Dataset) -> Iterator[str]:
    for runs in _at_top(summary):
        theory = runs.theory
        likelihood = " Its likelihood estimate is biased too." * (theory.likelihood == "biased")
        if np.isfinite(runs["bias_floor"]).any():
            cell = runs.at(functional=int(np.nanargmax(runs["bias_floor"])))
            relative = cell["relative_bias"]
            size = f", or {percent(relative)} of the exact value" if np.isfinite(relative) else ""
            yield (
                f"{cell.name} has a bias in {cell.estimand} that more particles do not remove: "
                f"{number(cell['bias_floor'])} RMS{size}. At N = {cell['n_particles']} it makes "
                f"{percent(cell['bias_share'])} of the mean square error, and the Monte Carlo error is "
                f"{number(np.sqrt(cell['error_variance']))} RMS. {likely_causes(theory)}"
            ).strip() + likelihood
        elif not selection.has_a_rate(theory):
            yield (
                f"{runs.name} does not tend to the exact filter, because of "
                f"{listed(cause for cause, _ in theory.biases)}. Theory gives it no rate, although its bias "
                f"does not stand out at these particle counts.{likelihood}"
            )


def _tracks_still_lost(summary: xr.Dataset) -> Iterator[str]:
    for runs in _at_top(summary):
        top = runs.at(order=selection.leading(summary).places["order"])
        cell = top.at(functional=int(np.nan_to_num(top["lost_share"]).argmax()))
        if cell["lost_share"] > NOTABLE_SHARE:
            yield (
                f"At N = {cell['n_particles']}, the largest that was run, {cell.name} still loses the "
                f"track of {cell.estimand} in {percent(cell['lost_tracks'])} of runs."
            )


def _failures_of_h0(summary: xr.Dataset) -> Iterator[str]:
    for runs in Point(summary).each("filter"):
        if (fails := runs["h0_holds"] == 0).any():
            yield (
                f"H0 fails for {runs.name}, first at {_where(runs, 'h0_time', fails)}. Its threshold is not "
                "below the predictive density there, so its interventions will not vanish as N grows."
            )


def _likelihoods(summary: xr.Dataset) -> Iterator[str]:
    for series in _particle_filters(Point(summary, record=0)):
        if series.theory.likelihood == "biased" and goal_of(summary) == "likelihood":
            yield f"The likelihood estimate of {series.name} is biased, so no N makes particle MCMC exact."
        if not np.isfinite(series["particles_for_likelihood_low"]).any():
            continue
        if series.theory.likelihood == "unknown":
            yield (
                "Pseudo-marginal MCMC needs an unbiased likelihood estimate, which pfcore cannot prove of "
                f"{series.name}."
            )
        # A normal log-likelihood with variance v has the acceptance rate 2 Phi(-sqrt(v / 2)).
        rates, variances = series["pseudo_marginal_acceptance"], series["log_likelihood_variance"]
        implied, goal = 2 * ndtri(rates / 2) ** 2, series["target_likelihood_variance"].min()
        if (heavy := (implied <= goal) & (variances > np.maximum(goal, HEAVY_TAIL * implied))).any():
            at = heavy.argmax()
            yield (
                f"The log-likelihood of {series.name} has a heavy lower tail. At N = "
                f"{series['n_particles'][at]} its variance is {number(variances[at])}, yet a pseudo-marginal "
                f"chain accepts {percent(rates[at])} of the time. A normal law with that acceptance rate has "
                f"a variance of {number(implied[at], 2)}, so that N may already be enough for particle MCMC."
            )


@np.errstate(all="ignore")
def checks(summary: xr.Dataset) -> list[str]:
    """What was checked and gave no warning, and what the errors were measured against."""
    found = [capital(summary.attrs.get("reference_method_reason", ""))]
    if "sweep" not in summary.dims and not is_against_truth(summary) and goal_of(summary) != "likelihood":
        if has_reference(summary) and summary["reference_reliable"][0] != 0:
            found += _checks_of_errors(summary)
        found += _conditions(summary)
    return [*filter(None, found), *backends(summary)]


def _checks_of_errors(summary: xr.Dataset) -> Iterator[str]:
    record, ratio = Point(summary, record=0), _reference_ratio(summary)
    top = record.at(n_particles=-1)
    if ratio <= 1 / 3:
        size = "under 0.1%" if ratio < 1e-3 else f"at most {percent(ratio)}"
        yield f"The bound on the reference's own error is {size} of the measured RMS error."
    if np.isfinite(top["bias_share_se"]).any() and np.isnan(top["bias_floor"]).all():
        yield f"No lasting bias stands out from the Monte Carlo error at N = {top['n_particles']}."
    if np.nansum(record["lost_tracks"]) == 0 and np.isfinite(record["lost_tracks"]).any():
        yield f"No run lost the track, which is to err by more than {LOST_SDS} posterior standard deviations."
    series = main_target(summary).point.at(n_particles=-1)
    if np.isfinite(share := series["rare_moment"] / series["error_moment"]):
        size = "under 1%" if share < 0.01 else percent(share)
        moment = moment_name(series["order"])
        yield f"At N = {top['n_particles']}, losses too rare for the runs to show add {size} to {moment}."
    elif np.isfinite(rarest := np.fmax.reduce(top["rarest_visible_loss"])):
        yield f"A lost track rarer than 1 run in {whole(1 / rarest)} could have escaped this study."
    if (record["posterior_tail_index"] <= 2).any():
        yield "No loss can be seen at a time where the posterior has no standard deviation."


def _conditions(summary: xr.Dataset) -> Iterator[str]:
    """Conditions H0, H1 and H2 of Hu, Schön and Ljung, over every record."""
    point = Point(summary)
    if np.isfinite(limits := point["largest_threshold"]).any():
        lowest = np.arange(len(limits)) == np.nanargmin(limits)
        how = "approximately, on a pool" if (point["reference_pooled"] == 1).any() else "exactly"
        yield (
            f"H0, checked {how}, holds for any threshold below {number(np.nanmin(limits))}: that is the "
            f"smallest predictive density, at {_where(point, 'largest_threshold_time', lowest)}."
        )
    kinds = {runs.theory.weights: runs for runs in point.each("filter") if runs.theory.has_conditions}
    for weights, runs in kinds.items():
        if not weights or ((runs["filter_h1_holds"] < 0).all() and (runs["filter_h2_holds"] < 0).all()):
            continue
        start, holds = f"For the {weights} filter's weights,", runs["filter_h1_holds"]
        outcome = "could not be checked" if (holds < 0).any() else "holds"
        if (holds == 0).any():
            outcome = f"fails at {_where(runs, 'filter_h1_time', holds == 0)}"
        yield f"{start} H1 (bounded densities) {outcome}."
        names, holds = runs["functional"], runs["filter_h2_holds"]
        fails, is_open = (holds == 0).any(axis=0), (holds < 0).any(axis=0)
        verbs = {"holds": ~fails & ~is_open, "could not be checked": ~fails & is_open, "fails": fails}
        clauses = [
            f"{verb} for {listed(chosen, 3)}"
            for verb in verbs
            if len(chosen := names[verbs[verb] & (names != NORM)])
        ]
        if fails.any():
            first = runs.at(functional=int(fails.argmax()))
            clauses[-1] += f", first at {_where(first, 'filter_h2_time', first['filter_h2_holds'] == 0)}"
        yield f"{start} H2 (a bound on the weight times φ⁴) {', and '.join(clauses)}."
    if (point["filter_h1_holds"] == 0).any() or (point["filter_h2_holds"] == 0).any():
        yield "These conditions are sufficient, not necessary: the rate may hold without them."


def backends(summary: xr.Dataset) -> list[str]:
    ran: dict[str, list[str]] = {}
    for name, algorithm in study_of(summary).get("algorithms", {}).items():
        ran.setdefault(algorithm["backend"], []).append(quoted(name))
    return [f"{listed(names)} ran on the {backend} backend." for backend, names in ran.items()]
