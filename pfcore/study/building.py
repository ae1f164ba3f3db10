"""Build one study that has no sweep, making every check that needs the model or the records."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

from pfcore.algorithms.protocol import Algorithm, Rehearsing
from pfcore.algorithms.registry import make_algorithm
from pfcore.algorithms.variants import KeyedByModel, OnOwnModel
from pfcore.backends.loading import LoadedModel, channels_of, load_model
from pfcore.compiler.functionals import parse_functionals, some_components
from pfcore.errors import PfcoreError, located
from pfcore.inputs.python_file import PythonFiles
from pfcore.machine import format_bytes, machine_memory
from pfcore.models.arguments import takes_uneven_times
from pfcore.models.base import Diffusion, Parametrised, parameters_of
from pfcore.models.record import Record
from pfcore.records.settings import RecordSettings
from pfcore.records.source import RecordSource, open_records
from pfcore.study.automatic import FEWEST_REPLICATIONS, smallest_ladder
from pfcore.study.datasets import check_reference
from pfcore.study.model_source import ModelSource, find_model, is_built_in
from pfcore.study.settings import AUTO, ModelSettings, StudySettings
from pfcore.study.study import Automatic, Study

_REHEARSAL_SECONDS = 1.0
_SCHEDULE_BYTES = 12  # for each step, beside its observations


class Sources:
    """The files that a study names. Each is read once, so that all values of a sweep see the same bytes."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.folder = (path.parent if path else Path()).absolute()
        self.files = PythonFiles(self.folder)
        self._records: dict[tuple[Any, ...], RecordSource] = {}
        self._simulator: LoadedModel | None = None
        self._held = 0

    def hold(self, size: int) -> None:
        """Count the filters' copies of a record, and refuse before the system kills for them."""
        self._held += size
        if self._held > (available := machine_memory()) / 2:
            raise PfcoreError(
                f"records: a copy for each filter needs {format_bytes(self._held)} of memory, and this "
                f"machine has {format_bytes(available)}; ask for fewer steps, filters or swept values"
            )

    def model(self, named: Any) -> ModelSource:
        return find_model(named, self.files)

    def records(self, settings: RecordSettings, model: Parametrised) -> RecordSource:
        key = settings.model_dump_json(), channels_of(model), type(model), takes_uneven_times(model)
        if key not in self._records:
            self._records[key] = open_records(settings, self.folder, model, key[1])
        return self._records[key]

    def simulator(
        self, source: ModelSource, parameters: Mapping[str, Any], records: RecordSource, point: LoadedModel
    ) -> LoadedModel:
        """The model with the study's own parameters, which simulates the records for every point of `at`."""
        if self._simulator is None:
            with located("model"):
                self._simulator = _loaded(source.build(parameters), records.sample, records)
        if point.dimension != self._simulator.dimension:
            raise PfcoreError(
                f"the state has {point.dimension} components here, and {self._simulator.dimension} in the "
                "model that simulates the records; use a `sweep` to vary the dimension"
            )
        return self._simulator


def build_study(values: Mapping[str, Any], sources: Sources, point: Mapping[str, Any] | None = None) -> Study:
    """Check a study's keys, the cheap checks first. `point` holds the parameters of one row of `at`."""
    values, named_models = split_models(values)
    settings = StudySettings.checked(values).for_its_goal()
    with located("model"):
        source = sources.model(settings.model.name)
    given = settings.model.parameters or {}
    with located("model.parameters", is_key=True):
        model = source.build({**given, **(point or {})})
        parameters = _as_json(parameters_of(model))
    with located("model"):
        channels_of(model)
    records = sources.records(settings.records, model)
    rows, channels = records.sample.observations.shape
    sources.hold(len(settings.filters) * rows * (8 * channels + _SCHEDULE_BYTES))
    with located("model"):
        loaded = _loaded(model, records.sample, records)
    code, stated, simulator = source.fingerprint(loaded), parameters, loaded
    if point and records.simulated:
        simulator = sources.simulator(source, given, records, loaded)
        stated = _as_json(parameters_of(simulator.model))
        code = [*code, _identity(source.fingerprint(simulator), stated, settings.seed, records)]
    identity = _identity(code, parameters, settings.seed, records)

    @cache
    def first_record() -> Record:
        if not records.sample.blank:
            return records.sample
        observations = records.simulate(simulator, settings.seed, 0)[1]
        return replace(records.sample, observations=observations, blank=False)

    setting = _Setting(settings, sources, loaded, records, identity, first_record)
    own = {name: _own_model(name, named, setting) for name, named in named_models.items()}
    functionals = _shared_functionals(settings.functionals, loaded, own)
    algorithms = {name: _algorithm(name, own.get(name), functionals, setting) for name in settings.filters}
    keys = settings.model_dump(exclude={"model", "records", "budget", "at"})
    for name, each in own.items():
        keys["filters"][name]["model"] = each.described

    automatic = Automatic(settings.particles == AUTO, settings.replications == AUTO)
    study = Study(
        name=settings.name,
        seed=settings.seed,
        loaded=loaded,
        records=records,
        algorithms=algorithms,
        particles=_ladder(settings, algorithms.values()),
        replications=FEWEST_REPLICATIONS if automatic.replications else settings.replications,
        functionals=functionals,
        moments=list(settings.moments),
        exceedances=settings.exceedances or [],
        target_errors=settings.target_errors or [],
        target_likelihood_variances=settings.target_likelihood_variances,
        verdicts=settings.verdicts,
        keep_paths=settings.keep_paths,
        reference=settings.reference,
        path=sources.path,
        folder=settings.name,
        automatic=automatic if automatic.particles or automatic.replications else None,
        identity=identity,
        former_identity=(
            _identity(source.former_fingerprint(loaded), parameters, settings.seed, records)
            if point is None
            else identity
        ),
        goal=settings.goal,
        target_loss_probability=settings.target_loss_probability,
        simulator=None if simulator is loaded else simulator,
        description=_as_json(
            keys
            | ({} if point is None else {"at": [point]})
            | ({} if settings.budget is None else {"budget": str(settings.budget)})
            | {
                "model": {"name": source.name, "parameters": stated},
                "records": records.describe(),
                "functionals": functionals,
                "exceedances": settings.exceedances or [],
                "target_errors": settings.target_errors or [],
                "reference": settings.reference.described(),
                "continuous": records.sample.clock is not None,
                "vector_state": loaded.vector_state,
                "state_names": loaded.state_names,
                "algorithms": {
                    name: {"backend": algorithm.backend, "theory": algorithm.theory().as_json()}
                    for name, algorithm in algorithms.items()
                },
            }
        ),
    )
    check_reference(study)
    return study


class _OwnModel(NamedTuple):
    """The value of a filter's `model` key, loaded."""

    loaded: LoadedModel
    #: Its name and parameters, as a study file would give them.
    described: dict[str, Any]
    #: A hash of its code and parameters. None if it is the study's own model after all.
    identity: str | None


class _Setting(NamedTuple):
    """What a study's filters are checked against."""

    settings: StudySettings
    sources: Sources
    loaded: LoadedModel
    records: RecordSource
    identity: str
    #: Gives the first record with its observations, which may have to be simulated.
    first_record: Callable[[], Record]


def _loaded(model: Parametrised, sample: Record, records: RecordSource) -> LoadedModel:
    loaded = load_model(model, sample)
    records.check_each(loaded.check_record)
    return loaded


def _own_model(name: str, named: Any, setting: _Setting) -> _OwnModel:
    """Load a filter's own model. It only filters the study's records, so it need not be able to simulate."""
    place, records = f"filters.{name}.model", setting.records
    given = ModelSettings.checked(named if isinstance(named, Mapping) else {"name": named}, place)
    with located(place):
        source = setting.sources.model(given.name)
    with located(f"{place}.parameters", is_key=True):
        model = source.build(given.parameters or {})
        parameters = _as_json(parameters_of(model))
    with located(place):
        if isinstance(model, Diffusion) != setting.loaded.is_diffusion:
            raise PfcoreError(f"must be {setting.loaded.kind}, as the study's model is")
        loaded = _loaded(model, setting.first_record(), records)
    code = source.fingerprint(loaded)
    identity = _identity(code, parameters, setting.settings.seed, records)
    if identity == setting.identity:
        return _OwnModel(setting.loaded, {"name": source.name, "parameters": parameters}, None)
    # The study's identity leaves out times that its own model does not read.
    times = (records.labels_digest() or "") if takes_uneven_times(model) else ""
    return _OwnModel(loaded, {"name": source.name, "parameters": parameters}, identity + times)


def _algorithm(name: str, own: _OwnModel | None, functionals: list[str], setting: _Setting) -> Algorithm:
    settings, sample = setting.settings, setting.records.sample
    model, options = own.loaded if own else setting.loaded, settings.filters[name]
    with located(f"filters.{name}", is_key=True):
        if own and options.parameters:
            raise PfcoreError(
                "parameters: this filter has its own model; write model: {name: ..., parameters: ...}"
            )
        algorithm = make_algorithm(model, sample, functionals, options, setting.sources.files)
        ladder = _ladder(settings, [algorithm])
        costs = [algorithm.cost(n_particles) for n_particles in ladder]
        # Code that pfcore cannot read shows its faults on the first record, unless that would take long.
        if isinstance(algorithm, Rehearsing) and costs[0].seconds < _REHEARSAL_SECONDS:
            algorithm.rehearse(setting.first_record(), ladder[0], settings.seed)
    if options.parameters and hasattr(algorithm, "model") and not is_built_in(model.model):
        # Under other parameters a model may read other tables, or take other branches.
        algorithm = cast(Algorithm, KeyedByModel(algorithm))
    return cast(Algorithm, OnOwnModel(algorithm, own.identity)) if own and own.identity else algorithm


def _ladder(settings: StudySettings, algorithms: Iterable[Algorithm]) -> list[int]:
    return smallest_ladder(algorithms) if settings.particles == AUTO else settings.particles


def _identity(code: list[Any], parameters: Mapping[str, Any], seed: int, records: RecordSource) -> str:
    """Hash what identifies a study. Stored results are found by this hash, so it must never change."""
    # Without what is unset, a model can gain an optional parameter and keep its results.
    given = {name: value for name, value in parameters.items() if value is not None}
    digest = hashlib.sha256(json.dumps([code, given, seed, *records.facts()], sort_keys=True).encode())
    for content in records.contents():
        digest.update(content)
    return digest.hexdigest()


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


def split_models(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The study's keys without any filter's `model`, and those models by the filter's name."""
    filters = values.get("filters")
    if not isinstance(filters, Mapping):
        return dict(values), {}
    rest, models = {}, {}
    for name, options in filters.items():
        if isinstance(options, Mapping) and "model" in options:
            options = dict(options)
            if (model := options.pop("model")) is not None:
                models[str(name)] = model
        rest[name] = options
    return {**values, "filters": rest}, models


def _shared_functionals(
    asked: list[str] | None, model: LoadedModel, own: Mapping[str, _OwnModel]
) -> list[str]:
    """The study's functionals. By default they are the components that every filter's model has."""
    texts = [functional.text for functional in parse_functionals(asked or some_components(model), model)]
    for name, (other, *_) in own.items():
        with located(f"filters.{name}.model"):
            problems = {text: _why_unmatched(text, model, other) for text in texts}
            texts = [text for text in texts if not problems[text]]
            if not texts or (asked and len(texts) < len(problems)):
                raise PfcoreError(
                    f"{next(filter(None, problems.values()))}. Functionals are matched by name: give both "
                    "models `state_names`, and list under `functionals` only what both have"
                )
    return texts


def _why_unmatched(text: str, model: LoadedModel, other: LoadedModel) -> str | None:
    """Explain why a functional means different things in the two models, or return None if it does not."""
    try:
        parse_functionals([text], other)
    except PfcoreError as error:
        return f"{other.name} cannot estimate one of the {error}"
    names, other_names = model.state_names or (), other.state_names or ()
    if "x" in names or not (names and other_names):
        return None
    for match in re.finditer(r"\bx\b(?:\s*\[\s*(-?\d+)\s*\])?", text):
        place = slice(None) if match[1] is None else int(match[1])
        if names[place] != other_names[place]:
            return (
                f'in "{text:.60}", {match[0]} is {names[place]} in {model.name}, '
                f"but {other_names[place]} in {other.name}"
            )
    return None
