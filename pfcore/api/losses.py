"""`pfcore.loss_probability`, which estimates the probability that a filter loses the track."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import check_is_model, load_model
from pfcore.errors import PfcoreError
from pfcore.inputs.durations import format_budget, read_budget
from pfcore.losses.inquiry import Estimate, Inquiry, Subject, Work, finish, surveyed
from pfcore.losses.survey import Survey, effort_for
from pfcore.losses.trials import Question
from pfcore.machine import machine_memory
from pfcore.models import ArrayModel, Diffusion, Model
from pfcore.records.python import as_clock, as_record_set
from pfcore.reference.methods import ReferenceSettings
from pfcore.reference.result import Wanted
from pfcore.reference.work import ReferenceWork
from pfcore.validation import Arguments, Number
from pfcore.variables.registry import WEIGHTS, Variable, make_dataset

if TYPE_CHECKING:
    import xarray as xr

_VARIABLES = {
    "probability": Variable((), "probability that |error| passes the level at some time"),
    "probability_se": Variable((), "standard error of probability"),
    "probability_by_time": Variable(
        ("time",), "probability that |error| first passes the level at this time"
    ),
}
_SURVEY_SHARE, _LARGEST_SURVEY_SHARE = 0.25, 0.6


class _Arguments(Arguments):
    error: Number = Field(gt=0)
    reference: ReferenceSettings


def loss_probability(
    model: Model | ArrayModel | Diffusion,
    observations: Any,
    n_particles: int,
    error: float,
    *,
    budget: str = "10s",
    seed: int = 0,
    functionals: Iterable[str] | str | None = None,
    reference: "str | Mapping[str, Any] | xr.Dataset" = "auto",
    record: int = 0,
    times: Any = None,
    start: Any = None,
    covariates: Any = None,
    gaps: str | None = None,
    horizon: float | None = None,
    report_every: float | None = None,
    **options: Any,
) -> "xr.Dataset":
    """The probability that a filter's error passes a level at some time, even if that is very rare.

    Common losses are counted in plain runs. For rare ones, copies of real filters are steered toward a loss,
    and weighted by exact likelihood ratios. A run that collapses counts as lost.

    Parameters
    ----------
    model, observations, n_particles
        As in `run_filter`.
    error : float
        The level that the absolute error must pass.
    budget : str, optional
        The CPU time to spend, such as "30s" or "5m", beside that of the reference and of compiling. It is
        counted by a model of the cost, so the same seed gives the same result on a faster machine.
    seed, record : int, optional
        The key of the random streams.
    functionals : str, optional
        One function of the state, such as "x[0]". By default the state, which must then be a scalar.
    reference : str, dict or xarray.Dataset, optional
        As in `exact_filter`; or the result of that function, so that several calls can share it.
    times, start, covariates, gaps, horizon, report_every, **options
        As in `run_filter`.

    Returns
    -------
    xarray.Dataset
        `probability`, `probability_se`, and `probability_by_time` by the time at which the error first
        passes the level. They are NaN if there is no estimate, and the attribute `reason` then says why.
        The attributes `plain_runs`, `trials` and `effective_hits` say what the estimate rests on.

    Examples
    --------
    >>> import pfcore
    >>> risk = pfcore.loss_probability(pfcore.models.LinearGaussian(), [0.5, 3.0], 100, 0.8, budget="1s")
    >>> bool(0 < risk.probability < 1e-3), int(risk.probability_by_time.idxmax())
    (True, 2)
    """
    import xarray as xr

    stored = reference if isinstance(reference, xr.Dataset) else None
    numbers = {"n_particles": n_particles, "seed": seed, "record": record, "error": error}
    given = _Arguments.checked(numbers | {"reference": reference if stored is None else "auto"})
    if not (seconds := read_budget(budget)):
        raise PfcoreError(f"budget: {budget!r:.60} is not a positive CPU time with a unit, such as 30s or 5m")
    check_is_model(model)
    rows = as_record_set(model, observations, times=times, start=start, covariates=covariates, gaps=gaps)
    data = rows.record(0, as_clock(model, rows.steps, horizon, report_every), given.record)
    loaded = load_model(model, data)
    algorithm = make_algorithm(loaded, data, functionals, read_options(options))
    texts = [functional.text for functional in algorithm.functionals]
    if len(texts) != 1:
        raise PfcoreError(f'functionals: name one, such as "{texts[0]}"; there are {len(texts)}')
    if (needed := algorithm.cost(given.n_particles).bytes) > machine_memory():
        raise PfcoreError(f"one run needs {needed / 1e9:.3g} GB, which is more than this machine's memory")

    subject = Subject(algorithm, data, given.seed)
    exact = _reference(loaded, subject, given) if stored is None else stored
    value, bound = _exact_values(exact, subject)
    values = {name: np.full((len(value),) * len(each.dims), np.nan) for name, each in _VARIABLES.items()}
    attrs = {"error": given.error, "n_particles": given.n_particles, "functional": texts[0]}
    attrs |= {"reference": exact.attrs.get("method", ""), "plain_runs": 0, "trials": 0, "effective_hits": 0.0}
    if not (reason := _fault_of_reference(exact, bound, given.error)):
        question = Question(0, value, np.full((1, len(value)), given.error), 0, np.zeros(0))
        found = finish(_estimate(subject, question, given.n_particles, seconds)).against_pool(
            bound / given.error
        )
        attrs |= {"plain_runs": found.plain_runs, "trials": found.trials, "effective_hits": found.hits.item()}
        if reason := found.shortfall():
            reason += " The loss may be impossible, or too rare for this budget."
        else:
            values = dict(zip(_VARIABLES, found.probability(), strict=True))
    dataset = make_dataset(_VARIABLES, values, {"time": data.report_times}).assign_attrs(attrs, reason=reason)
    return dataset if rows.times is None else dataset.assign_coords(record_time=("time", rows.times[0]))


def _estimate(subject: Subject, question: Question, n_particles: int, seconds: float) -> Work[Estimate]:
    found: Survey | str = subject.why_not_steered()
    if not found:
        least = effort_for(subject.algorithm, len(subject.record), 1, 0).seconds / _LARGEST_SURVEY_SHARE
        if least > seconds:
            found = f"the search for risky rows needs a budget of {format_budget(least)}"
        else:
            exact, levels = question.exact[None], question.levels[None]
            found = yield from surveyed(subject, exact, levels, [n_particles], _SURVEY_SHARE * seconds)
    if isinstance(found, Survey):
        seconds -= min(float(found.seconds), _LARGEST_SURVEY_SHARE * seconds)
    return (yield from Inquiry(subject, question, n_particles, found).estimate(seconds))


def _reference(loaded: Any, subject: Subject, given: _Arguments) -> "xr.Dataset":
    if (method := given.reference.method) in ("none", "truth"):
        raise PfcoreError(f'reference: "{method}" is for a study; a loss is measured from the exact filter')
    algorithm = subject.algorithm
    work = ReferenceWork(
        loaded,
        subject.record,
        [algorithm.functionals[0].text],
        given.reference,
        Wanted(WEIGHTS[:1], smoothed=algorithm.theory().target == "smoothed_sum"),
        seed=given.seed,
        largest=given.n_particles,
        judged=[algorithm],
    )
    return work.dataset([work.solve(subject.record)]).squeeze("record", drop=True)


def _exact_values(exact: "xr.Dataset", subject: Subject) -> tuple[np.ndarray, np.ndarray]:
    """What the filter estimates, and the bound on its error, by row."""
    target, text = subject.algorithm.theory().target, subject.algorithm.functionals[0].text
    names = [target, "error_bound" if target == "expectation" else f"{target}_error_bound"]
    if not all(name in exact and set(exact[name].dims) == {"time", "functional"} for name in names):
        raise PfcoreError(f'reference: must be a result of exact_filter that holds "{target}"')
    if text not in exact["functional"] or exact.sizes["time"] != len(subject.record.report_times):
        raise PfcoreError(f'reference: must hold the functional "{text}" at every time of this record')
    value, bound = (exact[name].sel(functional=text).values for name in names)
    return value, bound


def _fault_of_reference(exact: "xr.Dataset", bound: np.ndarray, error: float) -> str:
    if not exact.get("reliable", True):
        return f"The reference cannot be trusted. {exact['doubt'].item()}"
    if not bound.max() < error / 2:
        return (
            f"The reference's own error may be {bound.max():.3g}, too much to tell one of {error:g}. "
            "If it is a pool, give it more particles, as in reference={'particles': 100_000}."
        )
    return ""
