"""One study without a sweep: every check that needs the model or the records."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.models import Diffusion, Model
from pfcore.models.base import parameters_of
from pfcore.models.clock import Clock
from pfcore.models.functionals import parse_functionals
from pfcore.models.laws import trace_model
from pfcore.study.model_source import ModelSource, find_model, without_root
from pfcore.study.places import located
from pfcore.study.plan import format_bytes, machine_memory
from pfcore.study.record_files import read_records
from pfcore.study.record_settings import RecordSettings
from pfcore.study.settings import StudySettings
from pfcore.study.study import Study

_SCHEDULE_BYTES = 12  # what a prepared filter keeps for each step beside the observation: its time and flags


class Sources:
    """The files that a study names. Each is read once, so that all values of a sweep see the same bytes."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._folder = (path.parent if path else Path()).absolute()
        self._held = 0
        self._models: dict[str, ModelSource] = {}
        self._records: dict[tuple[str, int], np.ndarray] = {}

    def model(self, named: Any) -> ModelSource:
        if not isinstance(named, str):
            return find_model(named, self._folder)
        if named not in self._models:
            self._models[named] = find_model(named, self._folder)
        return self._models[named]

    def hold(self, size: int) -> None:
        """Count what the prepared filters are about to take, and refuse before the system kills for it."""
        self._held += size
        if self._held > (available := machine_memory()) / 2:
            raise PfcoreError(
                f"records: a copy for each filter needs {format_bytes(self._held)} of memory, and this "
                f"machine has {format_bytes(available)}; ask for fewer steps, filters or swept values"
            )

    def observations(self, settings: RecordSettings, channels: int) -> np.ndarray:
        key = settings.model_dump_json(), channels
        if key not in self._records:
            self._records[key] = read_records(settings, self._folder, channels)
        return self._records[key]


def build_study(values: Mapping[str, Any], sources: Sources) -> Study:
    """Check a study's keys, the cheap checks first."""
    settings = StudySettings.checked(values)
    records = settings.records
    with located("model"):
        source = sources.model(settings.model.name)
    with located("model.parameters", is_key=True):
        model = source.build(settings.model.parameters or {})
        parameters = _as_json(parameters_of(model))
    with located("model"):
        laws = trace_model(model)
    functionals = [functional.text for functional in parse_functionals(settings.functionals, laws)]

    _check_kind_of_time(model, records)
    observations = sources.observations(records, laws.channels) if records.files else None
    n_records, steps = (
        (records.simulate or 1, records.steps) if observations is None else observations.shape[:2]
    )
    assert steps is not None
    with located("records", is_key=True):
        grid = {"horizon": records.horizon, "steps": steps, "report_every": records.report_every}
        clock = Clock.checked(grid) if records.horizon else None

    sources.hold(len(settings.filters) * steps * (8 * laws.channels + _SCHEDULE_BYTES))
    # A record that is yet to be simulated is stood in for by one of its shape.
    blank = np.broadcast_to(0.0 if clock else np.nan, (steps, laws.channels))
    sizing = _prepare(model, blank if observations is None else observations[0], functionals, settings, clock)
    _check_reference(model, settings.reference)

    return Study(
        name=settings.name,
        seed=settings.seed,
        model=model,
        filters=settings.filters,
        particles=settings.particles,
        replications=settings.replications,
        functionals=functionals,
        moments=list(settings.moments),
        exceedances=settings.exceedances or [],
        target_errors=settings.target_errors or [],
        reference=settings.reference,
        clock=clock,
        n_records=n_records,
        steps=steps,
        dimension=laws.dimension,
        channels=laws.channels,
        path=sources.path,
        folder=settings.name,
        identity=_identity(source.fingerprint(laws), parameters, settings.seed, steps, clock, observations),
        observations=observations,
        sizing=sizing,
        description=_as_json(
            settings.model_dump(exclude={"model", "records"})
            | {
                "model": {"name": source.name, "parameters": parameters},
                "records": _describe_records(records, steps, clock),
                "functionals": functionals,
                "exceedances": settings.exceedances or [],
                "target_errors": settings.target_errors or [],
                "continuous": clock is not None,
                "vector_state": laws.vector_state,
            }
        ),
    )


def _check_kind_of_time(model: Model | Diffusion, records: RecordSettings) -> None:
    name = type(model).__name__
    if isinstance(model, Diffusion):
        if records.horizon is None:
            raise PfcoreError(
                f"records.horizon: is required, as {name} is a Diffusion; give the time a record spans"
            )
        return
    for key in ("horizon", "report_every"):
        if getattr(records, key) is not None:
            raise PfcoreError(f"records.{key}: applies in continuous time only, and {name} is no Diffusion")


def _prepare(
    model: Model | Diffusion,
    record: np.ndarray,
    functionals: list[str],
    settings: StudySettings,
    clock: Clock | None,
) -> dict[str, Any]:
    from pfcore.filters.prepared import prepare_filter

    prepared = {}
    for name, options in settings.filters.items():
        with located(f"filters.{name}", is_key=True):
            prepared[name] = prepare_filter(model, record, functionals, options, clock)
            for n_particles in settings.particles:
                options.alpha_at(n_particles)
    return prepared


def _check_reference(model: Model | Diffusion, requested: str) -> None:
    if requested == "auto":  # which always finds a method
        return
    from pfcore.exact.methods import choose_method

    choose_method(model, requested)


def _identity(
    code: list[str],
    parameters: Mapping[str, Any],
    seed: int,
    steps: int,
    clock: Clock | None,
    observations: np.ndarray | None,
) -> str:
    """Stored results are found by this hash, so a later release must compute the same one."""
    # Without what is unset, a model can gain an optional parameter and keep its results.
    given = {name: value for name, value in parameters.items() if value is not None}
    facts = [code, given, seed, steps, [clock.horizon, clock.n_reports] if clock else None]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    if observations is not None:
        digest.update(np.ascontiguousarray(observations, dtype="<f8").data)
    return digest.hexdigest()


def _describe_records(records: RecordSettings, steps: int, clock: Clock | None) -> dict[str, Any]:
    described = records.model_dump(exclude_defaults=True) | {"steps": steps}
    if clock:
        described["report_every"] = clock.report_every or clock.horizon
    if records.files:
        return described | {"files": [without_root(name) for name in records.files]}
    return {"simulate": 1} | described


def _as_json(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values as they come back from a store's attributes."""
    plain = {}
    for name, value in values.items():
        try:
            plain[name] = json.loads(json.dumps(value, allow_nan=False, default=lambda array: array.tolist()))
        except (AttributeError, TypeError, ValueError):
            raise PfcoreError(
                f"{name}: {value!r:.60} cannot be stored with the results; "
                "a parameter holds finite numbers, text, or lists of them"
            ) from None
    return plain
