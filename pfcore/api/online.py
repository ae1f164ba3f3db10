"""A filter that takes its observations one at a time."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self

import cloudpickle
import numpy as np

from pfcore.algorithms.protocol import Options, Steppable
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import channels_of, check_is_model, load_model
from pfcore.engines.protocol import Engine, Report, State
from pfcore.errors import PfcoreError
from pfcore.models import ArrayModel, Diffusion, Model
from pfcore.models.arguments import asks_for_covariates
from pfcore.models.base import with_parameters
from pfcore.models.covariates import check_covariates
from pfcore.models.record import Record
from pfcore.records.feed import Feed, Row
from pfcore.records.python import as_clock, check_discrete_only, check_time_grid
from pfcore.validation import Arguments, refuse_beyond_memory

_ROWS_BETWEEN_COPIES = 32
"""To undo a failed step, a compiled filter goes back to a copy of its state and repeats the rows since."""


class _Run:
    """An algorithm with its engine and its state. It exists once the channels and covariates are known."""

    def __init__(self, algorithm: Any, sample: Record, given: Arguments) -> None:
        self.algorithm, self._sample, self._n = algorithm, sample, given.n_particles
        self.engine: Engine = algorithm.engine(sample, self._n)
        self.resume(self.engine.start(given.seed, given.replication))

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("algorithm", "_sample", "_n", "state")}

    def __setstate__(self, values: dict[str, Any]) -> None:
        vars(self).update(values)
        self.engine = self.algorithm.engine(self._sample, self._n)
        self.resume(self.state)

    def resume(self, state: State) -> None:
        self.state, self._saved = state, state.copy()
        self._since: list[Row] = []

    def copy(self, seed: int | None) -> "_Run":
        twin = object.__new__(_Run)
        vars(twin).update(vars(self))
        twin.resume(self.state.copy(seed))
        return twin

    def step(self, row: Row) -> Report | None:
        # The user's own Python might not repeat itself, so the NumPy engine is never asked to.
        if len(self._since) >= (1 if self.algorithm.holds_gil else _ROWS_BETWEEN_COPIES):
            self.resume(self.state)
        try:
            report = self.engine.step(self.state, row)
        except BaseException:
            self.state = self._saved.copy()
            for earlier in self._since:
                self.engine.step(self.state, earlier)
            raise
        self._since.append(row)
        return report


class Filter:
    """A particle filter that takes one observation at a time, in constant memory.

    Stepping through a record gives the numbers of `run_filter` for the same replication, bit for bit. A
    filter can be copied and pickled. A step that raises an error leaves it as it was.

    Parameters
    ----------
    model
        A `Model`, `ArrayModel` or `Diffusion`.
    n_particles
        N.
    seed, replication, record
        With N, the key of the random stream.
    functionals
        What to estimate, such as ``["x", "x**2"]``. By default, the state.
    start
        The time of x_0. It is required if the steps have times and the model reads the interval between them.
    covariates, interpolate
        A table of covariates over their own times, as in `run_filter`. Other covariates come with each step.
    horizon, report_every
        For a diffusion, together with the option ``steps``: each step is an Euler step of length
        ``horizon / steps``. By default the estimate is renewed at every step.
    **options
        The options of a particle filter, as in `run_filter`.

    Examples
    --------
    >>> import pfcore
    >>> f = pfcore.Filter(pfcore.models.LinearGaussian(), 10_000)
    >>> f.step(1.0)
    >>> f.t, round(float(f.estimate[0]), 1)
    (1, 0.6)
    """

    def __init__(
        self,
        model: Model | ArrayModel | Diffusion,
        n_particles: int,
        seed: int = 0,
        functionals: Iterable[str] | None = None,
        *,
        replication: int = 0,
        record: int = 0,
        start: Any = None,
        covariates: Any = None,
        interpolate: str | None = None,
        horizon: float | None = None,
        report_every: float | None = None,
        **options: Any,
    ) -> None:
        numbers = {"n_particles": n_particles, "seed": seed, "record": record, "replication": replication}
        self._given, self._options = Arguments.checked(numbers), read_options(options)
        check_is_model(model)
        check_discrete_only(model, {"start": start, "covariates": covariates, "interpolate": interpolate})
        if covariates is not None and interpolate is None:
            raise PfcoreError("covariates: a table needs `interpolate`; give other covariates to step, as u")
        model = copy.copy(with_parameters(model, self._options.parameters))
        self._options = self._options.model_copy(update={"parameters": None})
        self._model, self._table = model, {"covariates": covariates, "interpolate": interpolate}
        self._functionals = (
            list(functionals)
            if isinstance(functionals, Iterable) and not isinstance(functionals, str)
            else functionals
        )
        clock = _clock(model, self._options, horizon, report_every)
        channels = None if asks_for_covariates(model) else channels_of(model)
        self._feed = Feed.of(model, self._given.record, start, clock, channels)
        self._last: Row | None = None
        self._report: Report | None = None
        self._log_likelihood = 0.0
        #: The seeds that `copy` was given before the first step, at which the filter may be set up anew.
        self._seeds: tuple[int, ...] = ()
        self._run: _Run | None = None
        if channels:
            blank = np.full((clock.steps if clock else 1, channels), np.nan)
            self._run = self._set_up(Record(blank, clock=clock, number=self._given.record))

    def step(self, y: Any, time: Any = None, u: Mapping[str, Any] | None = None) -> None:
        """Take in one observation.

        Parameters
        ----------
        y
            A number, or one for each channel. NaN is missing, so ``step(nan)`` forecasts.
        time
            A number or a date. By default the steps are at 1, 2, and so on.
        u
            This step's covariates, by name.
        """
        last, run = self._last, self._run
        if last is None:
            row = self._feed.first(self._model, y, time, u, **self._table)
            if run is None or row.feed.max_dt:  # Only a real row tells how many sub-steps there are.
                run = self._set_up(row.piece())
        else:
            row = last.feed.next(last, y, time, u)
        assert run is not None
        if (row.feed.names or row.feed.table) and row.has_unknowns():
            check_covariates(self._model, row.piece(), run.algorithm.model.covariates)
        report = run.step(row)
        self._run, self._last = run, row
        if report:
            self._report = report
            self._log_likelihood += report.log_predictive

    def copy(self, seed: int | None = None) -> Self:
        """Another filter with the same past.

        Parameters
        ----------
        seed
            Without it, the copy has the same future as this filter. With it, its future is independent.

        Returns
        -------
        Filter
        """
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        seed = None if seed is None else Arguments.checked({"seed": seed}).seed
        if self._run:
            twin._run = self._run.copy(seed)
        if seed is not None and self._last is None:
            twin._seeds = (*self._seeds, seed)
        return twin

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, _: Any) -> Self:
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        """A class from a notebook or a function cannot be found again by its name, so it goes by value."""
        return {"by_value": cloudpickle.dumps(vars(self))}

    def __setstate__(self, values: dict[str, Any]) -> None:
        vars(self).update(cloudpickle.loads(values["by_value"]))

    def __repr__(self) -> str:
        name = type(self._model).__name__
        return f"<Filter of {name} with {self._given.n_particles} particles, at t = {self.t:g}>"

    @property
    def t(self) -> float:
        """The number of steps so far. For a diffusion, the time that they span."""
        steps = self._last.row + 1 if self._last else 0
        return steps * clock.horizon / clock.steps if (clock := self._feed.clock) else steps

    @property
    def estimate(self) -> np.ndarray:
        """The estimate of each functional. It is NaN once the filter has collapsed."""
        if self._report:
            return self._report.estimate
        run, state = self._started()
        x = run.engine.particles(state)
        return np.array([each(x) @ run.engine.weights(state) for each in run.algorithm.functionals])

    @property
    def estimate_variance(self) -> np.ndarray | None:
        """With the option ``variance``, the run's own estimate of the variance of its error."""
        return self._report.estimate_variance if self._report else None

    @property
    def ess(self) -> float:
        """The effective sample size before resampling."""
        return float(self._report.ess if self._report else self._given.n_particles)

    @property
    def log_likelihood(self) -> float:
        """The estimated log-likelihood of all observations so far.

        It is -inf once the filter has collapsed.
        """
        return float(self._log_likelihood)

    @property
    def particles(self) -> np.ndarray:
        """The cloud behind the estimate, of shape (n,) or (n, d). It is a copy."""
        run, state = self._started()
        x = run.engine.particles(state)
        return np.array(x.T if run.algorithm.model.vector_state else x[0], order="C")

    @property
    def weights(self) -> np.ndarray:
        """The weights of `particles`. They sum to 1, unless the filter has collapsed."""
        run, state = self._started()
        return run.engine.weights(state)

    def _started(self) -> tuple[_Run, State]:
        """Return the run and its state.

        Before the first step, this is a copy with the initial particles drawn.
        """
        if not (run := self._run):
            raise PfcoreError("this filter has no particles until its first step shows what the model reads")
        if self._last:
            return run, run.state
        run.engine.advance(state := run.state.copy(), 0)
        return run, state

    def _set_up(self, sample: Record) -> _Run:
        loaded = load_model(self._model, sample)
        algorithm = make_algorithm(loaded, sample, self._functionals, self._options, is_open_ended=True)
        if not isinstance(algorithm, Steppable):
            raise PfcoreError("algorithm: only a particle filter can be stepped; use run_filter for this one")
        refuse_beyond_memory(
            2 * algorithm.cost(self._given.n_particles).bytes, "this filter needs", "use fewer particles"
        )
        run = _Run(algorithm, sample, self._given)
        for seed in self._seeds:
            run = run.copy(seed)
        return run


def _clock(model: Any, options: Options, horizon: float | None, report_every: float | None) -> Any:
    check_time_grid(model, horizon, report_every)
    if horizon is None:
        return None
    if (steps := getattr(options, "steps", None)) is None:
        raise PfcoreError("steps: is required to step a Diffusion; each step is horizon / steps long")
    clock = as_clock(model, steps, horizon, report_every)
    return clock if report_every else as_clock(model, steps, horizon, clock.dt if clock else None)
