"""The log-likelihood estimate as a function of a model's parameters, for use inside a sampler."""

import copy
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from pfcore.algorithms.protocol import Steppable
from pfcore.algorithms.registry import make_algorithm, option_names_of, read_options
from pfcore.backends.loading import check_is_model, load_model
from pfcore.compiler.models.parametric import Varying, trace_with_symbols
from pfcore.errors import ModelError, PfcoreError
from pfcore.limits import MAX_SEED
from pfcore.models import ArrayModel, Diffusion, Model
from pfcore.models.base import parameters_of, with_parameters
from pfcore.records.python import as_record
from pfcore.validation import Arguments, refuse_beyond_memory

_MOST_FORMS = 64
"""Traces that are kept. Each serves one set of parameter names, and one value of each whole parameter."""


class Likelihood:
    """A particle filter's estimate of the log-likelihood of one record, as a function of the parameters.

    The model is traced and compiled once for each set of real parameters that a call names, so a call costs
    little more than its filter. A model that hands a parameter to a library is traced again for each value.
    The object can be pickled, and called from several threads.

    Parameters
    ----------
    model
        A `Model`, `ArrayModel` or `Diffusion`. It gives the parameters that a call does not name.
    observations, n_particles, record, times, start, covariates, interpolate, gaps, horizon, report_every
        As in `run_filter`.
    threads
        How many rows of a table are filtered side by side. One large filter uses them too.
    **options
        The filter's options, as in `run_filter`.

    Examples
    --------
    >>> import pfcore
    >>> log_likelihood = pfcore.Likelihood(pfcore.models.StochasticVolatility(), [0.5, -1.0], 10_000)
    >>> round(log_likelihood({"mean": 0.0}, rng=0))
    -3
    """

    def __init__(
        self,
        model: Model | ArrayModel | Diffusion,
        observations: Any,
        n_particles: int,
        *,
        record: int = 0,
        times: Any = None,
        start: Any = None,
        covariates: Any = None,
        interpolate: str | None = None,
        gaps: str | None = None,
        horizon: float | None = None,
        report_every: float | None = None,
        threads: int = 1,
        **options: Any,
    ) -> None:
        given = Arguments.checked({"n_particles": n_particles, "record": record, "threads": threads})
        check_is_model(model)
        described = {"times": times, "start": start, "covariates": covariates, "interpolate": interpolate}
        clock = {"horizon": horizon, "report_every": report_every}
        self._record = as_record(model, observations, number=given.record, gaps=gaps, **described, **clock)
        if "threads" in option_names_of(options.get("algorithm", "particle")):
            options["threads"] = given.threads
        self._options = read_options(options)
        self._model = copy.copy(with_parameters(model, self._options.parameters))
        self._options = self._options.model_copy(update={"parameters": None})
        self._n, self._threads = given.n_particles, given.threads
        self._set_up()

    def __call__(self, parameters: Any = None, *, rng: Any = None) -> Any:
        """Run the filter with new parameter values.

        Parameters
        ----------
        parameters
            A dict of values by name. Or a table of them: a DataFrame, or a list of dicts.
        rng
            A seed or a `numpy.random.Generator`. Without it, every call draws fresh noise. With a seed, row k
            of a table gives replication k of `run_filter`, and a dict gives replication 0.

        Returns
        -------
        float or numpy.ndarray
            The estimate, or one for each row of a table. A run that collapses gives -inf.
        """
        if parameters is None or isinstance(parameters, Mapping):
            return self._estimate(
                parameters or {}, with_parameters(self._model, parameters or {}), _seed(rng), 0
            )
        if getattr(parameters, "ndim", None) == 1 and hasattr(
            parameters, "to_dict"
        ):  # one row of a DataFrame
            return self(parameters.to_dict(), rng=rng)
        rows, seed = _rows_of(parameters), _seed(rng)
        models = [_at_row(k, with_parameters, self._model, row) for k, row in enumerate(rows)]

        def estimate(k: int) -> float:
            return _at_row(k, self._estimate, rows[k], models[k], seed, k)

        if self._threads == 1 or self._algorithm.holds_gil or self._is_threaded:
            return np.array(list(map(estimate, range(len(rows)))), np.float64)
        pool = ThreadPoolExecutor(self._threads)
        try:
            return np.array(list(pool.map(estimate, range(len(rows)))), np.float64)
        finally:
            pool.shutdown(cancel_futures=True)

    def __getstate__(self) -> dict[str, Any]:
        """A class from a notebook or a function cannot be found again by its name, so it goes by value."""
        kept = {name: vars(self)[name] for name in ("_record", "_options", "_model", "_n", "_threads")}
        return {"by_value": cloudpickle.dumps(kept)}

    def __setstate__(self, values: dict[str, Any]) -> None:
        vars(self).update(cloudpickle.loads(values["by_value"]))
        self._set_up()

    def __repr__(self) -> str:
        name = type(self._model).__name__
        return f"<Likelihood of {name} on {len(self._record)} rows, with {self._n} particles>"

    def _set_up(self) -> None:
        loaded = load_model(self._model, self._record)
        algorithm: Any = make_algorithm(loaded, self._record, None, self._options)
        self._algorithm: Any = algorithm
        self._functionals: list[str] | None = None
        if isinstance(algorithm, Steppable):
            self._functionals = ["0"]  # No estimate is wanted, and a constant costs the least.
            self._algorithm = make_algorithm(loaded, self._record, self._functionals, self._options)
        if algorithm.theory().likelihood == "none":
            raise PfcoreError("algorithm: this one gives no estimate of the likelihood")
        refuse_beyond_memory(
            self._threads * algorithm.cost(self._n).bytes, "these runs need", "use fewer particles"
        )
        if algorithm.backend == "numpy":  # The reason has been given once, which is enough.
            self._options = self._options.model_copy(update={"backend": "numpy"})
        self._is_compiled = algorithm.backend == "compiled" and isinstance(algorithm, Steppable)
        self._is_threaded = self._is_compiled and algorithm.uses_threads(self._n)
        self._engines: dict[Any, Any] = {}
        self._lock = threading.RLock()

    def _estimate(self, named: Mapping[str, Any], model: Any, seed: int, replication: int) -> float:
        try:
            return self._run(named, model, seed, replication)
        except ModelError as error:
            at_fault = [
                name for name in named if len(named) == 1 or self._is_mended(named, name, seed, replication)
            ]
            values = parameters_of(model)
            given = ", ".join(f"{name} = {values[name]!r:.60}" for name in at_fault or named)
            raise ModelError(f"with {given}: {error}" if given else str(error)) from None

    def _is_mended(self, named: Mapping[str, Any], name: str, seed: int, replication: int) -> bool:
        """Whether the run succeeds if this parameter keeps the model's own value."""
        others = {key: value for key, value in named.items() if key != name}
        try:
            self._run(others, with_parameters(self._model, others), seed, replication, may_compile=False)
        except PfcoreError:
            return False
        return True

    def _run(
        self, named: Mapping[str, Any], model: Any, seed: int, replication: int, may_compile: bool = True
    ) -> float:
        own = vars(self._model)
        changed = {k: v for k, v in vars(model).items() if k in named or v is not own.get(k, own)}
        varying = Varying.of(changed) if self._is_compiled and may_compile else None
        if varying and (engine := self._engine(model, varying)):
            return engine.log_likelihood(seed, replication, varying.values)
        with self._lock:
            algorithm = self._algorithm_for(model)
        runs = algorithm.run(self._record, self._n, np.array([replication]), seed)
        return float(runs.values["log_likelihood"][0])

    def _algorithm_for(self, model: Any) -> Any:
        return make_algorithm(load_model(model, self._record), self._record, self._functionals, self._options)

    def _engine(self, model: Any, varying: Varying) -> Any:
        """The engine that serves every model of this form, or None if each must be traced."""
        if (engine := self._engines.get(varying.form, self)) is not self:
            return engine
        with self._lock:
            if varying.form not in self._engines:
                algorithm, engine = self._algorithm, None
                if any(
                    kind is None for _, kind, _ in varying.form
                ):  # A whole number may change the dimension.
                    algorithm = self._algorithm_for(model)
                guides = getattr(self._options, "proposal", "bootstrap") != "bootstrap"
                optional = [
                    name for name in ("proposal", "lookahead") if guides and algorithm.model.provides(name)
                ]
                traced = trace_with_symbols(model, varying, self._record, optional)
                if (
                    traced
                    and algorithm.backend == "compiled"
                    and traced.dimension == algorithm.model.dimension
                ):
                    with suppress(PfcoreError):  # What is marginalised may fit only some values.
                        engine = algorithm.engine_with_parameters(traced, self._record, self._n)
                if len(self._engines) == _MOST_FORMS:
                    del self._engines[next(iter(self._engines))]
                self._engines[varying.form] = engine
            return self._engines[varying.form]


def _seed(rng: Any) -> int:
    if rng is None:
        return int.from_bytes(os.urandom(8))
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(MAX_SEED, dtype=np.uint64))
    if isinstance(rng, np.random.SeedSequence | np.random.BitGenerator | np.random.RandomState):
        return _seed(np.random.default_rng(rng))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer) or not 0 <= rng <= MAX_SEED:
        raise PfcoreError(
            f"rng: must be a numpy.random.Generator or a seed from 0 to 2^64 - 1, not {rng!r:.60}"
        )
    return int(rng)


def _rows_of(table: Any) -> list[Mapping[str, Any]]:
    if hasattr(table, "columns") and hasattr(table, "to_dict"):
        if table.columns.has_duplicates:
            raise PfcoreError(
                f'parameters: the column "{table.columns[table.columns.duplicated()][0]}" is repeated'
            )
        return table.to_dict("records") if len(table.columns) else [{}] * len(table)
    if not isinstance(table, list | tuple) or not all(isinstance(row, Mapping) for row in table):
        raise PfcoreError(
            f'parameters: must be a dict such as {{"sd": 0.3}}, a list of dicts or a DataFrame; '
            f"not {table!r:.60}"
        )
    return list(table)


def _at_row(row: int, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except PfcoreError as error:
        kind = ModelError if isinstance(error, ModelError) else PfcoreError
        raise kind(f"row {row} of the table (counted from 0): {error}") from None
