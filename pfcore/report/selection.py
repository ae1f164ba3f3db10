"""The part of a summary that the sentences and figures show, in one shape. The CSV tables hold all of it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import UNTESTED, doubt_of, goal_of, is_against_truth, study_of, theory_of
from pfcore.report import phrases
from pfcore.theory import Theory
from pfcore.variables.summary import NORM, SUMMARY, Basis, Reason, Verdict, missing

MAX_FUNCTIONALS = 3
SUP_NAME = "E sup|error|"
_PREPARED = "prepared_for_report"


class Point:
    """A summary at chosen positions along some dimensions. A variable is indexed only when it is read.

    Selecting from a whole Dataset takes a millisecond, which is too slow for a sweep of a hundred values.
    """

    def __init__(self, summary: xr.Dataset, **places: int) -> None:
        self.summary, self.places = summary, places

    def __getitem__(self, name: str) -> Any:
        """A scalar, or an array over the dimensions that are left, in their stored order."""
        variable = self.summary.variables[name]
        return variable.values[tuple(self.places.get(str(dim), slice(None)) for dim in variable.dims)]

    def at(self, **places: int) -> "Point":
        return Point(self.summary, **self.places | places)

    def each(self, dim: str) -> list["Point"]:
        return [self.at(**{dim: place}) for place in range(self.summary.sizes[dim])]

    @property
    def theory(self) -> Theory:
        return theory_of(self.summary, self["filter"])

    @property
    def name(self) -> str:
        """The filter's name, in quotation marks."""
        return phrases.quoted(self["filter"])

    @property
    def estimand(self) -> str:
        """What the filter estimates of the functional."""
        functional = phrases.one_line(self["functional"], 60)
        if functional == NORM:
            return "the state vector"
        return f"the smoothed sum of {functional}" if self.theory.target == "smoothed_sum" else functional

    def time_name(self, place: int) -> str:
        """A step of the record, by the record's own time if it has one."""
        if "record_time" not in self.summary.coords:
            return f"t = {phrases.instant(self['time'][place])}"
        time = self["record_time"][place]
        if time.dtype.kind == "M":
            return str(np.datetime_as_string(time, "auto"))
        return f"time {phrases.instant(time)}"


class Table(NamedTuple):
    """A table for reading, whose cells are finished text."""

    headings: list[str]
    rows: list[list[str]]


def table_of(rows: list[dict[str, str]]) -> Table | None:
    """The rows as a table, without the columns that are empty throughout. None if there are no rows."""
    headings = [key for key in next(iter(rows), ()) if any(r[key] not in ("", phrases.ABSENT) for r in rows)]
    return Table(headings, [[row[key] for key in headings] for row in rows]) if headings else None


def prepared(summary: xr.Dataset) -> xr.Dataset:
    """The summary in memory, with every variable that the report reads, whichever release stored it.

    Errors from the true state take the names of ordinary errors, as if the records were a single one. No
    particle count or verdict that rests on an unreliable reference is kept.
    """
    if summary.attrs.get(_PREPARED):
        return summary
    summary = summary.compute(scheduler="synchronous").assign_attrs({_PREPARED: True})
    summary = _pooled(summary) if is_against_truth(summary) else _completed(summary)
    if (trusted := summary["reference_reliable"] != 0).all():
        return summary
    blanks: dict[Any, Any] = {name: "" for name in SUMMARY if name.endswith("_basis")}
    for prefix in ("", "sup_"):
        blanks[f"{prefix}verdict"] = Verdict.INCONCLUSIVE.value
        blanks[f"{prefix}reason_code"] = Reason.UNRELIABLE_REFERENCE.value
    # In a sweep, an empty text marks a label that only other values have.
    kept = {name: summary[name].where(trusted | (summary[name] == ""), text) for name, text in blanks.items()}
    return summary.assign(kept)


def _pooled(truth: xr.Dataset) -> xr.Dataset:
    totals = {name: truth[name].sum("record").expand_dims("record") for name in ("replications", "collapsed")}
    seconds = truth.get("cpu_seconds", np.nan * truth["replications"])
    timed = seconds.notnull().sum("record")
    totals["cpu_seconds"] = (seconds.sum("record") / timed.where(timed > 0)).expand_dims("record")
    pooled = truth.drop_dims("record").assign(totals).assign_coords(record=[0])
    pooled.attrs["pooled_records"] = truth.sizes["record"]
    pooled = pooled.rename({name: str(name).replace("true_", "", 1) for name in pooled.data_vars})
    return pooled.assign(
        reference_reliable=("record", [1]), reference_doubt=("record", np.array([""], object))
    )


def _completed(summary: xr.Dataset) -> xr.Dataset:
    """Add the variables that an older release did not store, as unknown."""
    labels: dict[str, Any] = {"target_likelihood_variance": [1.0], "rung": [0]}
    summary = summary.assign_coords({dim: labels[dim] for dim in labels if dim not in summary.dims})
    sweep, added = ("sweep",) * ("sweep" in summary.dims), {}
    for name in SUMMARY.keys() - summary.variables.keys():
        dims, dtype = (*sweep, *SUMMARY[name].dims), SUMMARY[name].dtype
        shape = [summary.sizes[dim] for dim in dims]
        added[name] = (dims, np.broadcast_to(np.array(missing(dtype), dtype), shape))
    summary = summary.assign(added)
    if "particles_needed_basis" in added:
        summary["particles_needed_basis"] = xr.where(
            np.isfinite(summary["particles_needed"]), Basis.ROUGH, ""
        )
    if "reference_pooled" in added and summary.attrs.get("reference_method") == "particle":
        summary["reference_pooled"] = xr.ones_like(summary["reference_pooled"])
    if "reference_doubt" in added:
        signs = summary[["reference_pooled", "reference_log_likelihood_error_bound"]]
        dims, doubts = added["reference_doubt"][0], np.empty(signs["reference_pooled"].shape, object)
        for index in np.ndindex(doubts.shape):
            doubts[index] = doubt_of(signs.isel(dict(zip(dims, index, strict=True))))
        summary["reference_doubt"] = dims, doubts
        summary["reference_reliable"] = dims, np.where(doubts == UNTESTED, -1, doubts == "")
    return summary


def leading(summary: xr.Dataset) -> Point:
    """The first record and the leading functional, of which most sentences speak."""
    place = summary.get_index("functional").get_loc(leading_functionals(summary)[0])
    point = Point(summary, record=0, functional=place)
    if "order" not in summary.dims:
        return point
    return point.at(order=summary.get_index("order").get_loc(leading_order(summary)))


def leading_functionals(summary: xr.Dataset) -> list[str]:
    """The first few functionals. The norm speaks for the components that it is made of."""
    names = summary["functional"].values.tolist()
    components = set(summary.attrs.get("norm_of", ()))
    if len(components) == 1 and components <= set(names):  # the norm only repeats it
        names = [name for name in names if name != NORM]
    elif NORM in names:
        names = [NORM, *(name for name in names if name != NORM and name not in components)]
    return names[:MAX_FUNCTIONALS]


def shown_functionals(summary: xr.Dataset) -> list[int]:
    """The positions of the leading functionals, and of the first one that is not the norm."""
    index = summary.get_index("functional")
    names = [*leading_functionals(summary), *index[index != NORM][:1]]
    return [index.get_loc(name) for name in dict.fromkeys(names)]


def leading_order(summary: xr.Dataset) -> float:
    orders = summary["order"].values.tolist()
    return 2 if 2 in orders else orders[0]


class Rate(NamedTuple):
    """A quantity that should fall as N to the power -order / 2: a moment of the error, or its supremum."""

    name: str
    order: float
    places: Mapping[str, int]
    prefix: str  # of the variables that hold its slope and its verdict

    def select(self, summary: xr.Dataset) -> xr.Dataset:
        """The summary of this quantity alone, in which its variables have the names of a moment's."""
        if not self.prefix:
            return summary.isel(self.places)
        data = summary.drop_dims("order")
        names = {name: str(name).removeprefix("sup_") for name in data if str(name).startswith("sup_")}
        names |= {f"sup_error{end}": f"error_moment{end}" for end in ("", "_se")}
        names |= {f"sup_ratio{end}": f"moment_ratio{end}" for end in ("", "_low", "_high")}
        data = data.rename(names)
        return data.assign(predicted_constant=data["constant"] * np.nan)


def rates_of(summary: xr.Dataset) -> list[Rate]:
    """Each order's moment, and E sup |error| if a filter's theorem is about it."""
    orders = enumerate(summary["order"].values.tolist())
    rates = [Rate(phrases.moment_name(order), order, {"order": place}, "") for place, order in orders]
    return rates + [Rate(SUP_NAME, 1, {}, "sup_")] * bounds_supremum(summary)


def bounds_supremum(summary: xr.Dataset) -> bool:
    """Whether a filter's theorem is about the largest error over time."""
    return any(theory_of(summary, str(name)).bounds_supremum for name in np.ravel(summary["filter"]))


def wants_verdicts(summary: xr.Dataset) -> bool:
    return goal_of(summary) == "rate" and bool(study_of(summary).get("verdicts", True))


def has_a_rate(theory: Theory) -> bool:
    """Whether theory says that the error tends to zero. A diffusion's theorem allows for its time step."""
    return theory.uses_particles and (not theory.biases or theory.bounds_supremum)


def with_particles(summary: xr.Dataset) -> list[str]:
    """The filters whose error depends on N."""
    return [name for name in summary["filter"].values.tolist() if theory_of(summary, name).uses_particles]


def with_a_rate(summary: xr.Dataset) -> list[str]:
    return [name for name in summary["filter"].values.tolist() if has_a_rate(theory_of(summary, name))]


def with_threshold(summary: xr.Dataset) -> list[str]:
    """The filters that can intervene."""
    tests = (summary["h0_holds"] >= 0) | (summary["redraws"] > 0)
    tests = tests.any([dim for dim in tests.dims if dim != "filter"])
    return summary["filter"].values[tests.values].tolist()


def each(data: xr.Dataset, dim: str) -> Iterator[tuple[Any, xr.Dataset]]:
    """Each label along `dim`, with its selection."""
    for place, label in enumerate(data[dim].values.tolist()):
        yield label, data.isel({dim: place})


def observation_costs(series: Point) -> np.ndarray | None:
    """Each observation's share of the variance of one filter's log-likelihood, from the best source."""
    top = series.at(n_particles=-1)
    sources = [top["log_likelihood_variance_by_time"], 1 / top["ess_by_time"] - 1 / top["n_particles"]]
    if series["reference_reliable"] != 0:
        sources.insert(0, series["predicted_likelihood_constant_by_time"])
    for terms in sources:
        if len(terms) > 1 and series.theory.uses_particles and 1e-12 < terms.clip(0).sum() < np.inf:
            return np.asarray(terms.clip(0) / terms.clip(0).sum())
    return None


def riskiest(summary: xr.Dataset) -> Point:
    """The first record, at the shown functional whose track is lost most often."""
    points = [Point(summary, record=0, functional=place) for place in shown_functionals(summary)]
    return max(points, key=lambda point: np.nansum(np.fmax(point["loss_probability"], point["lost_tracks"])))


def sweep_key(joint: xr.Dataset) -> str:
    """The last part of the swept key. The points of `at` are known by their rows."""
    return "row" if "point_repeats" in joint else str(joint.attrs["sweep_key"]).rpartition(".")[2]


def sweep_label(value: Any) -> str:
    return phrases.one_line(value, 60) if isinstance(value, str) else f"{value:.10g}"


def sweep_cell(point: Point) -> dict[str, str]:
    """A table's first column in a sweep. A long key as its heading would leave no room for the others."""
    key = sweep_key(point.summary)
    return {key if len(key) <= 10 else "value": sweep_label(point["sweep"])}


def sweep_parts(joint: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Each swept value as text, with its own summary: without the labels that only other values have."""
    ran, judged = joint["replications"] > 0, joint["rms_error"].notnull()
    present = {"time": joint["rms_error_by_time"].notnull()}
    present["exceedance"] = joint["exceedance_probability"].notnull()
    if "reason_code" in joint:
        present["order"] = judged = joint["reason_code"] != ""
    present |= dict.fromkeys(("record", "filter", "n_particles"), ran) | {"functional": judged}
    masks = {
        dim: has.any([other for other in has.dims if other not in ("sweep", dim)])
        .transpose("sweep", dim)
        .values
        for dim, has in present.items()
    }
    masks["baseline"] = masks["filter"]
    parts = []
    for place, value in enumerate(joint["sweep"].values.tolist()):
        kept = {dim: mask[place] for dim, mask in masks.items() if 0 < mask[place].sum() < len(mask[place])}
        parts.append((sweep_label(value), joint.isel(sweep=place, drop=True).isel(kept)))
    return parts


def with_common_norm(joint: xr.Dataset) -> xr.Dataset:
    """A sweep over scalar and vector states, with a scalar's `x` as its norm: one curve has them all."""
    if "sweep" not in joint.dims or not {"x", NORM} <= set(joint["functional"].values):
        return joint
    has_norm = joint["rms_error"].notnull().sel(functional=NORM, drop=True)
    has_norm = has_norm.any([dim for dim in has_norm.dims if dim != "sweep"])
    kept = has_norm | (joint["functional"] != NORM)
    merged = {
        name: values.where(kept, values.sel(functional="x", drop=True))
        for name, values in joint.items()
        if {"sweep", "functional"} <= set(values.dims)
    }
    return joint.assign(merged).drop_sel(functional="x")


def collapse_note(summary: xr.Dataset) -> str:
    """Each filter's collapsed runs, to stand beside whatever they affect; empty if there are none."""
    if not (collapsed := summary["collapsed"]).values.any():
        return ""
    others = [dim for dim in collapsed.dims if dim not in ("filter", "n_particles")]
    counts, totals = (
        summary[name].sum(others).transpose("filter", ...).values for name in ("collapsed", "replications")
    )
    ladder = summary["n_particles"].values
    return " ".join(
        f"The errors of {phrases.quoted(name)} leave out {count.sum()} of {total[count > 0].sum()} runs, "
        f"which collapsed at N {'≤' if np.count_nonzero(count) > 1 else '='} {ladder[count > 0][-1]}."
        for name, count, total in zip(summary["filter"].values, counts, totals, strict=True)
        if count.any()
    )
