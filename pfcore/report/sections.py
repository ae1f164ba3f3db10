"""The sections below the answer. Each is one sentence, of at most three numbers, beside a figure or a table.

They speak of the first record and of the leading functionals, unless they say otherwise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import goal_of, has_reference, is_against_truth, study_of
from pfcore.analysis.statistics.errors import UNREACHED_SHARE
from pfcore.report import answer, phrases, selection
from pfcore.report.phrases import fixed, listed, number, percent, with_interval, with_se
from pfcore.report.selection import Point, Table, table_of
from pfcore.variables.summary import Verdict

COSTLIEST = 5  # observations that are listed
SKEWED_VARIANCE = 4  # of the log-likelihood; above it, a few runs carry the mean likelihood
NOTABLE_BIAS = 0.05  # of the mean square error


class Section(NamedTuple):
    title: str
    sentence: str
    figure: str = ""  # its file's name
    table: Table | None = None
    in_terminal: bool = False  # whether the terminal prints the table too


#: Each takes the leading point, with the filter that the answer speaks of.
Writer = Callable[[Point], Section | None]


@np.errstate(all="ignore")
def sections(summary: xr.Dataset) -> list[Section]:
    """The sections of a prepared summary, those on the study's own question first."""
    main, goal = answer.main_target(summary).point, goal_of(summary)
    if "sweep" in summary.dims:
        return list(_of_a_sweep(main))
    likelihood: list[Writer] = [_likelihood, _observations, _acceptance]
    errors: list[Writer] = [_error_by_time, _losses, _comparisons, _baselines, _cost, _exceedances]
    writers: list[Writer]
    if is_against_truth(summary):
        writers = [_true_error_by_time, _divergence, _gain, _comparisons, _exceedances]
    elif main["reference_reliable"] == 0:
        writers = []  # the runs may have lost what the pool has lost, so even their likelihood is in doubt
    elif goal == "likelihood":
        writers = likelihood
    else:
        first: list[Writer] = (
            [_rates, _constants, _records] if selection.wants_verdicts(summary) else [_errors]
        )
        writers = [*first, *errors, _passing_bias, _coverage, *likelihood[: 3 if goal == "rate" else 2]]
    if not is_against_truth(summary):
        writers.insert(1, _interventions)
    return [found for write in [*writers, _marginalised] if (found := write(main))]


def _filter_cell(point: Point) -> dict[str, str]:
    """A table's first column, which names the filter if there are several, and any model of its own."""
    options = study_of(point.summary).get("filters", {}).get(point["filter"]) or {}
    own = f" (model {options['model']['name']})" if options.get("model") else ""
    return {"filter": f"{point['filter']}{own}" if point.summary.sizes["filter"] > 1 else ""}


def _whose(point: Point) -> str:
    return f" with {point.name}" * (point.summary.sizes["filter"] > 1)


def _by_count(series: Point, row: Callable[[Point], dict[str, str]]) -> Table | None:
    return table_of([{"N": str(cell["n_particles"])} | row(cell) for cell in series.each("n_particles")])


def _rates(main: Point) -> Section | None:
    places = selection.shown_functionals(main.summary)[: len(selection.leading_functionals(main.summary))]
    rows = [
        _filter_cell(runs) | {"of": runs.at(functional=place).estimand * (len(places) > 1)} | row
        for runs in main.each("filter")
        for place in places
        for row in answer.slope_rows(runs.at(functional=place))
        if runs.theory.uses_particles
    ]
    moment = f"{phrases.moment_name(main['order'])} of {main.estimand}"
    sentence = f"{moment} falls with a slope of {with_interval(main, 'slope', fixed)}{_whose(main)}."
    if not np.isfinite(main["slope"]):
        sentence = (
            f"There is no slope for {moment}: {answer.because(main['reason_code']) or 'N has no effect'}."
        )
    return Section("Rates of convergence", sentence, "", table_of(rows), True) if rows else None


def _constants(main: Point) -> Section | None:
    name, predicted = phrases.constant_name(main["order"]), main["predicted_constant"]
    if not 0 < predicted < np.inf:
        return None
    measured = f", and is measured as {number(main['constant'])}" * (main["verdict"] == Verdict.CONFIRMED)
    sentence = (
        f"By the central limit theorem, {name} should tend to {number(predicted)}{_whose(main)}{measured}."
    )
    return Section("The constant", sentence, "constants")


def _records(main: Point) -> Section | None:
    if (count := main.summary.sizes["record"]) < 2 or not np.isfinite(main["slope_sd"]):
        return None
    ends = f"{fixed(main['slope_min'])} to {fixed(main['slope_max'])}"
    return Section(
        "Across records", f"Over {count} records the slope runs from {ends}{_whose(main)}.", "records"
    )


def _errors(main: Point) -> Section:
    top, measure = main.at(n_particles=-1), "RMS error" if has_reference(main.summary) else "spread"
    sentence = f"At N = {top['n_particles']} the {measure} in {top.estimand} is {with_se(top, 'rms_error')}"
    table = _by_count(
        main,
        lambda cell: {f"{measure}{_whose(one)}": with_se(one, "rms_error") for one in cell.each("filter")},
    )
    return Section("Errors", f"{sentence}{_whose(top)}.", "", table, True)


def _error_by_time(main: Point) -> Section | None:
    top = main.at(n_particles=-1)
    if len(errors := top["rms_error_by_time"]) < 2 or not 0 < errors.max() < np.inf:
        return None
    worst = top.time_name(int(errors.argmax()))
    sentence = (
        f"At N = {top['n_particles']} the error{_whose(top)} is largest at {worst}, where it is "
        f"{number(errors.max() / top['rms_error'], 2)} times its RMS over the record."
    )
    return Section("The error along the record", sentence, "error_by_time")


def _losses(main: Point) -> Section | None:
    series = selection.riskiest(main.summary).at(filter=main.places["filter"])
    risks = np.where(np.isnan(series["loss_probability"]), series["lost_tracks"], series["loss_probability"])
    name, event, goals = "loss_probability", "loses the track of", answer.loss_targets(main.summary)[:1]
    if goals and (goals[0].point["exceedance_risk"] > 0).any():
        name, series = "exceedance_risk", goals[0].point
        risks, event = series[name], "has too large an error in"
    if not (risks > 0).any():
        return None
    cell = series.at(n_particles=(last := int(np.flatnonzero(risks > 0)[-1])))
    when = cell[f"{name}_by_time"]
    sentence = (
        f"At N = {cell['n_particles']}, a run{_whose(cell)} {event} {cell.estimand} with a "
        f"probability of {number(risks[last], 2)}"
    )
    sentence += f", most likely at {cell.time_name(int(np.nanargmax(when)))}." if (when > 0).any() else "."
    order = int(main.summary["order"].values.argmax())

    def row(cell: Point) -> dict[str, str]:
        one = cell.at(order=order)
        whole = one["error_moment"] + one["rare_moment"] - np.nan_to_num(one["rare_moment_seen"])
        asked = (
            {f"P(|error| > {number(cell['exceedance'])})": with_se(cell, name)}
            if name == "exceedance_risk"
            else {}
        )
        return asked | {
            "probability of a loss": with_se(cell, "loss_probability"),
            "runs that showed one": percent(cell["lost_tracks"]),
            f"part of {phrases.moment_name(one['order'])} from rarer losses": percent(
                one["rare_moment"] / whole
            ),
        }

    return Section("Lost tracks", sentence, "losses", _by_count(series, row))


def _comparisons(main: Point) -> Section | None:
    if main.summary.sizes["filter"] < 2:
        return None
    name = "rms_ratio" if is_against_truth(main.summary) else "moment_ratio"
    measure = "RMS error" if name == "rms_ratio" else phrases.moment_name(main["order"])
    first, *others = main.at(baseline=0, n_particles=-1).each("filter")
    if not (others := [cell for cell in others if np.isfinite(cell[name])]):
        return None
    rows = [
        _filter_cell(cell)
        | {
            f"{measure} over that of {first.name}, at N = {cell['n_particles']}": with_interval(cell, name),
            "differs": _differences(cell, name),
            "ratio of CPU times": number(cell["cpu_seconds"] / first["cpu_seconds"], 2),
        }
        for cell in others
    ]
    cell = min(others, key=lambda cell: (cell.theory.baseline, cell[name]))
    low, high = cell[f"{name}_low"], cell[f"{name}_high"]
    outcome = f"{number(cell[name])} times the" if low > 1 or high < 1 else "about the"
    sentence = (
        f"At N = {cell['n_particles']}, {cell.name} has {outcome} {measure} of {first.name}, in paired runs."
    )
    return Section("Paired comparisons", sentence, "comparisons", table_of(rows))


def _differences(cell: Point, name: str) -> str:
    """Where the paired interval lies below 1, and where above."""
    series = Point(cell.summary, **{dim: at for dim, at in cell.places.items() if dim != "n_particles"})
    sides = {"lower": series[f"{name}_high"] < 1, "higher": series[f"{name}_low"] > 1}
    ladder = series["n_particles"].tolist()
    found = [f"{word} at N = {phrases.stretches(ladder, side)}" for word, side in sides.items() if side.any()]
    return "; ".join(found) or "at no N"


def _baselines(main: Point) -> Section | None:
    rows, sentences = [], []
    for place, level in enumerate(main.at(n_particles=-1).each("filter")):
        if not level.theory.baseline:
            continue
        if not level.theory.uses_particles and level["reference_ratio"] >= 1:
            sentences.append(f"{level.name} agrees with the reference, so no filter can be shown to beat it.")
            rows.append(_beating(level, "", phrases.ABSENT))
            continue
        for other in main.at(baseline=place).each("filter"):
            if text := answer.needs(other, "particles_to_beat"):
                sentences.append(f"With {other.name}, an error below that of {level.name} {text}.")
                rows.append(_beating(level, other["filter"], answer.count_cell(other, "particles_to_beat")))
    return Section("Baselines", sentences[0], "", table_of(rows), True) if rows else None


def _beating(level: Point, name: str, count: str) -> dict[str, str]:
    row = {"baseline": level["filter"], "its RMS error": number(level["rms_error"])}
    return row | {"filter": name, "N to beat it": count}


def _cost(main: Point) -> Section | None:
    if len(ranked := answer.ranking(answer.main_target(main.summary))) < 2:
        return None
    best, second = ranked[:2]
    ratio = second.seconds / best.seconds
    lead = f"{number(ratio, 2)} times as long as" if ratio > answer.TIE else "about as long as"
    algorithms = study_of(main.summary).get("algorithms", {})
    used = {algorithms.get(each.point["filter"], {}).get("backend") for each in (best, second)}
    caveat = ", although their backends differ" * (len(used) > 1)
    sentence = f"To reach {best.text}, {second.point.name} takes {lead} {best.point.name}{caveat}."
    return Section("Error for the CPU time", sentence, "cost")


def _exceedances(main: Point) -> Section | None:
    if not main.summary.sizes["exceedance"]:
        return None
    top = main.at(n_particles=-1, exceedance=0)
    if not np.isfinite(share := top["exceedance_probability"]):
        return None
    chance = f"of {number(share, 2)}" if share else f"below {number(top['exceedance_probability_high'], 2)}"
    error = "a last error" if is_against_truth(main.summary) else "a step's error"
    sentence = f"At N = {top['n_particles']}, {error} above {number(top['exceedance'])} has a probability"
    return Section("Large errors", f"{sentence} {chance}{_whose(top)}.", "exceedances")


def _passing_bias(main: Point) -> Section | None:
    """A bias that is large and significant, but is not shown to last. One that lasts is a warning."""
    cells = [
        cell
        for cell in main.at(n_particles=-1).each("filter")
        if selection.has_a_rate(cell.theory)
        and np.isnan(cell["bias_floor"])
        and not cell["unreached_share"] > UNREACHED_SHARE
        and cell["bias_share"] > max(3 * cell["bias_share_se"], NOTABLE_BIAS)
    ]
    if not cells:
        return None
    parts = {"bias": "squared_bias", "Monte Carlo error": "error_variance"}
    rows = [_filter_cell(cell) | {key: number(np.sqrt(cell[parts[key]])) for key in parts} for cell in cells]
    sentence = (
        f"At N = {cells[0]['n_particles']} a bias makes {percent(cells[0]['bias_share'])} of the mean square "
        f"error{_whose(cells[0])}, and only larger particle counts can show whether it lasts."
    )
    return Section("Bias", sentence, "", table_of(rows))


def _coverage(main: Point) -> Section | None:
    for series in main.each("filter"):
        if np.isfinite(share := series["coverage"][-1]):
            sentence = (
                f"At N = {series['n_particles'][-1]}, a run's own 95% interval{_whose(series)} holds the "
                f"exact value {share:.1%} of the time."
            )
            table = _by_count(series, lambda cell: {"coverage": with_se(cell, "coverage")})
            return Section("A single run's error bar", sentence, "", table)
    return None


def _interventions(main: Point) -> Section | None:
    names = selection.with_threshold(main.summary)
    filters = [runs for runs in main.each("filter") if runs["filter"] in names]
    if not (acting := [runs for runs in filters if (runs["interventions"] > 0).any()]):
        sentence = f"There are no interventions by {listed(runs.name for runs in filters)} at any N."
        return Section("Interventions", sentence, "interventions") if filters else None
    cell = acting[0].at(n_particles=int(np.nanargmax(acting[0]["interventions"])))
    sentence = (
        f"{cell.name} intervenes most at N = {cell['n_particles']}, in {number(cell['interventions'])} "
        f"steps of a run, with {number(cell['redraws'])} redraws in all."
    )
    columns = {
        "interventions per run": "interventions",
        "redraws": "redraws",
        "steps that use all": "exhausted",
    }
    rows = [
        _filter_cell(one)
        | {"N": str(one["n_particles"])}
        | {key: with_se(one, columns[key]) for key in columns}
        for runs in acting
        for one in runs.each("n_particles")[: np.flatnonzero(runs["interventions"] > 0)[-1] + 2]
    ]
    return Section("Interventions", sentence, "interventions", table_of(rows), True)


def _likelihood(main: Point) -> Section | None:
    cells = [
        cell for cell in main.at(n_particles=-1).each("filter") if np.isfinite(cell["log_mean_likelihood"])
    ]
    if not cells:
        return None
    top = next((cell for cell in cells if cell.name == main.name), cells[0])
    exact, biased = main["reference_log_likelihood"], [c for c in cells if c.theory.likelihood == "biased"]
    if np.isfinite(exact) and main["reference_reliable"] != 0:
        sentence = f"The record's log-likelihood is {fixed(exact)}, by the reference"
    else:
        sentence = (
            f"The runs{_whose(top)} at N = {top['n_particles']} put the log-likelihood at {_estimate(top)}"
        )
        if top["log_likelihood_variance"] > SKEWED_VARIANCE:
            sentence += ", which is likely to be too low, as they vary so much"
    biased = [cell for cell in biased if cell.theory.uses_particles]
    if biased:
        sentence += f"; the likelihood estimate of {listed([cell.name for cell in biased], 3)} is biased"
    rows = [
        _filter_cell(cell)
        | {
            "N": str(cell["n_particles"]) if cell.theory.uses_particles else "any",
            "log of the mean likelihood": _estimate(cell),
            "variance of one run": with_se(cell, "log_likelihood_variance") * cell.theory.uses_particles,
            "estimate": cell.theory.likelihood if len(cells) > 1 or biased else "",
        }
        for cell in (cells if len(cells) > 1 else top.each("n_particles"))
    ]
    return Section("The log-likelihood", f"{sentence}.", "likelihood", table_of(rows))


def _estimate(cell: Point) -> str:
    """A log-likelihood has its digits after the point, however large it is."""
    value, se = cell["log_mean_likelihood"], cell["log_mean_likelihood_se"]
    return fixed(value) + f" ± {fixed(max(se, 0.01))}" * bool(se > 1e-9)


def _observations(main: Point) -> Section | None:
    if (shares := selection.observation_costs(main)) is None:
        return None
    worst = np.argsort(-shares, kind="stable")[:COSTLIEST]
    rows = [
        {
            "observation": main.time_name(place),
            "share of the variance": percent(shares[place]),
            "surprise": number(main["surprise"][place], 2),
        }
        for place in worst
    ]
    sentence = (
        f"The observation at {main.time_name(worst[0])} costs the most: {percent(shares[worst[0]])} of the "
        f"variance of the log-likelihood{_whose(main)}."
    )
    return Section("Costly observations", sentence, "observations", table_of(rows))


def acceptance(series: Point) -> str:
    """The acceptance rate of one filter, at the particle count nearest to that named for the first target."""
    named = answer.Target(answer.LIKELIHOOD, series.at(target_likelihood_variance=0)).particles
    if not np.isfinite(named) or not series.theory.uses_particles:
        return ""
    cell = series.at(n_particles=int(np.abs(np.log(series["n_particles"] / named)).argmin()))
    if not np.isfinite(rate := cell["pseudo_marginal_acceptance"]):
        return ""
    return (
        f"At N = {cell['n_particles']}, a pseudo-marginal chain{_whose(cell)} that proposes its own point "
        f"again accepts {percent(rate)} ± {percent(cell['pseudo_marginal_acceptance_se'])} of the time."
    )


def _acceptance(main: Point) -> Section | None:
    if not (sentence := acceptance(main)):
        return None
    table = _by_count(
        main,
        lambda cell: {
            "acceptance rate": percent(cell["pseudo_marginal_acceptance"]),
            "CPU time per run": phrases.duration(cell["cpu_seconds"]),
        },
    )
    return Section("Particle MCMC", sentence, "", table)


def _marginalised(main: Point) -> Section | None:
    filters = main.each("filter")
    done = [runs for runs in filters if runs.theory.marginalised]
    if not (chosen := done or [runs for runs in filters if runs.theory.marginalisable]):
        return None
    sentence = phrases.marginalisable(chosen[0].theory.marginalisable)
    if done:
        parts = listed(done[0].theory.marginalised, 4)
        sentence = f"{done[0].name} marginalises {parts}: each particle has a Kalman filter for that part."
    rows = [
        {
            "filter": runs["filter"],
            "marginalised": listed(runs.theory.marginalised, 12),
            "could be marginalised": listed(runs.theory.marginalisable, 12),
        }
        for runs in filters
        if runs.theory.marginalised or runs.theory.marginalisable
    ]
    return Section("The model's structure", sentence, "", table_of(rows))


def _true_error_by_time(main: Point) -> Section:
    top, bound = main.at(n_particles=-1), np.sqrt(np.mean(main["cramer_rao_bound"] ** 2))
    sentence = f"At N = {top['n_particles']} the RMS error{_whose(top)} is {number(top['rms_error'])}, and "
    if np.isfinite(bound):
        sentence += f"by the Cramér-Rao bound no filter has less than {number(bound)}."
    else:
        sentence += "this model has no Cramér-Rao bound to compare it with."
    return Section("The error along the record", sentence, "error_by_time")


def _divergence(main: Point) -> Section:
    top = main.at(n_particles=-1)
    sentence = (
        f"At N = {top['n_particles']}, {percent(top['diverged_share'])} of the runs{_whose(top)} diverge: "
        f"they collapse, or end with an error above {number(top['divergence_level'])}."
    )
    return Section("Runs that diverge", sentence, "divergence")


def _gain(main: Point) -> Section:
    sentence = f"This study cannot tell how much more particles would gain{_whose(main)}."
    if np.isfinite(gain := main["remaining_gain"]):
        share = f"about {percent(gain)}" if gain > 0.001 else "almost none"
        sentence = (
            f"Going beyond N = {main['n_particles'][-1]} would remove {share} of the error{_whose(main)}."
        )
    rows = [
        _filter_cell(runs)
        | {
            f"RMS error at N = {runs['n_particles'][-1]}": with_se(runs.at(n_particles=-1), "rms_error"),
            "its limit": number(runs["limit_rms_error"]),
            "N beyond which the gain is under 5%": answer.count_cell(runs, "sufficient_particles"),
            "runs that diverge": with_interval(runs.at(n_particles=-1), "diverged_share", percent),
        }
        for runs in main.each("filter")
    ]
    return Section("The gain from more particles", sentence, "", table_of(rows), True)


def _of_a_sweep(main: Point) -> Iterator[Section]:
    """A row for each value. Its own report has the rest."""
    joint = main.summary
    key, target = selection.sweep_key(joint), answer.main_target(joint)
    values = answer.along_sweep(target)
    points = study_of(joint).get("points", {}).get("values")
    rows = []
    for one in (
        each for runs in target.point.each("filter") for each in answer.along_sweep(target.at(**runs.places))
    ):
        top = one.point.at(n_particles=int(np.flatnonzero(one.point["replications"])[-1]))
        row = answer.sweep_row(one)
        if points:
            given = points[one.point.places["sweep"]].items()
            row = {key: row[key], "parameters": ", ".join(f"{k} = {_value(v)}" for k, v in given)} | row
        heading, text = "RMS error at the largest N", with_se(top, "rms_error")
        if one.variable == answer.LIKELIHOOD:
            heading, text = "log-likelihood", _estimate(top)
        rows.append(row | {heading: text if top["reference_reliable"] != 0 else "unreliable reference"})
    if len({row["target"] for row in rows}) == 1:
        rows = [row | {"target": ""} for row in rows]
    sentence = f"No value of {key} has an N for the target."
    if counts := [one for one in values if np.isfinite(one.particles)]:
        ends = [
            selection.sweep_label(pick(counts, key=lambda one: one.particles).point["sweep"])
            for pick in (min, max)
        ]
        start = key if points else f"{key} ="
        sentence = f"The N{_whose(main)} is smallest at {start} {ends[0]}, and largest at {start} {ends[1]}"
        if ends[0] == ends[1]:
            sentence = f"The N{_whose(main)} is the same wherever one is named"
        unknown = len(values) - len(counts)
        sentence += f"; no N is named for {unknown} more." if unknown else "."
    yield Section(f"Each {'point' if points else 'value'}", sentence, "sweep_particles", table_of(rows), True)

    if selection.wants_verdicts(joint):
        rows = [
            selection.sweep_cell(one) | _filter_cell(one) | row | {"moment": "", "from N": ""}
            for part in target.point.each("sweep")
            for one in part.each("filter")
            for row in answer.slope_rows(one)
            if one.theory.uses_particles
            and row["verdict"]
            and row["moment"] == phrases.moment_name(one["order"])
        ]
        slopes = Point(joint, **{dim: target.point.places[dim] for dim in ("record", "order", "functional")})[
            "slope"
        ]
        if np.isfinite(slopes).any():
            ends_text = f"{fixed(np.nanmin(slopes))} to {fixed(np.nanmax(slopes))}"
            sentence = f"The slope of {phrases.moment_name(main['order'])} against N runs from {ends_text}."
            yield Section("Rates of convergence", sentence, "sweep_rates", table_of(rows), True)
    if joint.sizes["filter"] > 1 and "moment_ratio" in joint and goal_of(joint) != "likelihood":
        first, other = target.point.at(baseline=0).each("filter")[:2]
        ratios = other["moment_ratio"][joint["reference_reliable"].values[:, 0] != 0]
        if np.isfinite(ratios).any():
            sentence = (
                f"In paired runs, {phrases.moment_name(main['order'])} of {other.name} is from "
                f"{number(np.nanmin(ratios), 2)} to {number(np.nanmax(ratios), 2)} times that of "
                f"{first.name}."
            )
            yield Section("Paired comparisons", sentence, "sweep_comparisons")
    if structure := _marginalised(main):
        yield structure


def _value(value: object) -> str:
    return number(value, 4) if isinstance(value, float) else phrases.one_line(value, 30)
