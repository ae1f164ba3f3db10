"""Which parts of a summary the sentences and figures show. The CSV tables hold all of it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import study_of, theory_of
from pfcore.report import phrases
from pfcore.variables.summary import NORM

MAX_FUNCTIONALS = 3
SUP_NAME = "E sup|error|"


class Rate(NamedTuple):
    """A quantity that should fall as a power of N. In `data` its variables have the names of a moment's."""

    name: str
    order: float  # the theory's slope is -order / 2
    data: xr.Dataset

    @property
    def plain_name(self) -> str:
        """For a terminal, which may have no superscripts."""
        return self.name if self.name == SUP_NAME else f"E|error|^{self.order:g}"


def bounds_supremum(summary: xr.Dataset) -> bool:
    """Whether a filter's theorem is about the largest error over time."""
    return any(theory_of(summary, str(name)).bounds_supremum for name in np.ravel(summary["filter"]))


def wants_verdicts(summary: xr.Dataset) -> bool:
    return bool(study_of(summary).get("verdicts", True))


def with_particles(summary: xr.Dataset) -> list[str]:
    """The filters that have a rate in N."""
    return [name for name in summary["filter"].values.tolist() if theory_of(summary, name).uses_particles]


def estimand(series: xr.Dataset, name: str) -> str:
    """What a filter estimates of the one functional that is selected."""
    functional = series["functional"].item()
    return (
        f"the smoothed sum of {functional}"
        if theory_of(series, name).target == "smoothed_sum"
        else functional
    )


def time_name(record: xr.Dataset, place: int) -> str:
    """A step of one record, by the record's own time if it has one."""
    if "record_time" not in record.coords:
        return f"t = {phrases.instant(record['time'].values[place])}"
    time = record["record_time"].values[place]
    if time.dtype.kind == "M":
        return str(np.datetime_as_string(time, "auto"))
    return f"time {phrases.instant(time)}"


def leading_functionals(summary: xr.Dataset) -> list[str]:
    """The first few functionals. The norm speaks for the components that it is made of."""
    names = summary["functional"].values.tolist()
    components = summary.attrs.get("norm_of", ())
    if len(components) == 1 and components[0] in names:  # the norm only repeats it
        names = [name for name in names if name != NORM]
    elif NORM in names:
        names = [NORM, *(name for name in names if name != NORM and name not in components)]
    return names[:MAX_FUNCTIONALS]


def leading_order(summary: xr.Dataset) -> float:
    orders = summary["order"].values.tolist()
    return 2 if 2 in orders else orders[0]


def rates_of(summary: xr.Dataset, sup: bool | None = None) -> list[Rate]:
    """Each order's moment, then E sup |error|: by default only if a theorem is about it."""
    rates = [
        Rate(phrases.moment_name(order), order, summary.sel(order=order))
        for order in summary["order"].values.tolist()
    ]
    if bounds_supremum(summary) if sup is None else sup:
        data = summary.drop_dims("order")
        names = {name: str(name).removeprefix("sup_") for name in data if str(name).startswith("sup_")}
        names |= {f"sup_error{end}": f"error_moment{end}" for end in ("", "_se")}
        names |= {f"sup_ratio{end}": f"moment_ratio{end}" for end in ("", "_low", "_high")}
        data = data.rename(names)
        rates.append(Rate(SUP_NAME, 1, data.assign(predicted_constant=data["constant"] * np.nan)))
    return rates


def each(data: xr.Dataset, dim: str) -> Iterator[tuple[Any, xr.Dataset]]:
    """Each label along `dim`, with its selection."""
    for place, label in enumerate(data[dim].values.tolist()):
        yield label, data.isel({dim: place})


def by_record(summary: xr.Dataset) -> xr.Dataset:
    """The variables that have one value for each record. Selecting from so few is quick."""
    return summary.drop_dims([dim for dim in summary.dims if dim != "record"])


def with_threshold(summary: xr.Dataset) -> list[str]:
    """The filters that can intervene."""
    if "h0_holds" not in summary:
        return []
    tests = (summary["h0_holds"] >= 0) | (summary["redraws"] > 0)
    tests = tests.any([dim for dim in tests.dims if dim != "filter"])
    return summary["filter"].values[tests.values].tolist()


def sweep_parts(joint: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Each swept value as text, with its own summary: without the labels that only other values have."""
    parts = []
    for value, part in each(joint, "sweep"):
        ran, judged = part["replications"] > 0, part["reason_code"] != ""
        present = {
            **dict.fromkeys(("record", "filter", "n_particles"), ran),
            **dict.fromkeys(("order", "functional"), judged),
            "time": part["rms_error_by_time"].notnull(),
            "exceedance": part["exceedance_probability"].notnull(),
        }
        kept = {
            dim: has.any([other for other in has.dims if other != dim]).values for dim, has in present.items()
        }
        part = part.isel(kept | {"baseline": kept["filter"]}).drop_vars("sweep")
        parts.append((phrases.one_line(value) if isinstance(value, str) else f"{value:.10g}", part))
    return parts


def with_common_norm(joint: xr.Dataset) -> xr.Dataset:
    """A sweep over scalar and vector states, with a scalar's `x` as its norm: one curve has them all."""
    if not {"x", NORM} <= set(joint["functional"].values):
        return joint
    has_norm = (joint["reason_code"] != "").sel(functional=NORM, drop=True)
    has_norm = has_norm.any([dim for dim in has_norm.dims if dim != "sweep"])
    kept = has_norm | (joint["functional"] != NORM)
    merged = {
        name: values.where(kept, values.sel(functional="x", drop=True))
        for name, values in joint.items()
        if "functional" in values.dims
    }
    return joint.assign(merged).drop_sel(functional="x")


def collapse_note(summary: xr.Dataset) -> str:
    """Each filter's collapsed runs, to stand beside whatever they affect; empty if there are none."""
    collapsed = summary["collapsed"]
    others = [dim for dim in collapsed.dims if dim not in ("filter", "n_particles")]
    counts, totals = (
        summary[name].sum(others).transpose("filter", ...).values for name in ("collapsed", "replications")
    )
    ladder = summary["n_particles"].values.tolist()
    clauses = [
        f"{phrases.quoted(name)} {count.sum()} of {total[count > 0].sum()} "
        f"at N = {phrases.stretches(ladder, count > 0)}"
        for name, count, total in zip(summary["filter"].values, counts, totals, strict=True)
        if count.any()
    ]
    return f"Collapsed runs, left out of the errors: {'; '.join(clauses)}." if clauses else ""
