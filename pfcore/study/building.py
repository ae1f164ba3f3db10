"""One study without a sweep: every check that needs the model or the records."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfcore.algorithms.protocol import Algorithm, Rehearsing
from pfcore.algorithms.registry import make_algorithm
from pfcore.backends.loading import LoadedModel, channels_of, load_model
from pfcore.compiler.formulas.functionals import parse_functionals
from pfcore.errors import PfcoreError
from pfcore.inputs.places import located
from pfcore.inputs.python_file import PythonFiles
from pfcore.machine import format_bytes, machine_memory
from pfcore.models.arguments import takes_uneven_times
from pfcore.models.base import Parametrised, parameters_of
from pfcore.records.settings import RecordSettings
from pfcore.records.source import RecordSource, open_records
from pfcore.study.automatic import FEWEST_REPLICATIONS, smallest_ladder
from pfcore.study.model_source import ModelSource, find_model
from pfcore.study.reference import check_reference
from pfcore.study.settings import AUTO, StudySettings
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


def build_study(values: Mapping[str, Any], sources: Sources) -> Study:
    """Check a study's keys, the cheap checks first."""
    settings = StudySettings.checked(values)
    with located("model"):
        source = sources.model(settings.model.name)
    with located("model.parameters", is_key=True):
        model = source.build(settings.model.parameters or {})
        parameters = _as_json(parameters_of(model))
    with located("model"):
        channels_of(model)
    records = sources.records(settings.records, model)
    rows, channels = records.sample.observations.shape
    sources.hold(len(settings.filters) * rows * (8 * channels + _SCHEDULE_BYTES))
    with located("model"):
        loaded = load_model(model, records.sample)
        records.check_each(loaded.check_record)
    functionals = [functional.text for functional in parse_functionals(settings.functionals, loaded)]
    algorithms = _algorithms(settings, loaded, records, functionals, sources.files)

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
        identity=_identity(source.fingerprint(loaded), parameters, settings.seed, records),
        description=_as_json(
            settings.model_dump(exclude={"model", "records", "budget"})
            | ({} if settings.budget is None else {"budget": str(settings.budget)})
            | {
                "model": {"name": source.name, "parameters": parameters},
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


def _algorithms(
    settings: StudySettings,
    loaded: LoadedModel,
    records: RecordSource,
    functionals: list[str],
    files: PythonFiles,
) -> dict[str, Algorithm]:
    algorithms = {}
    for name, options in settings.filters.items():
        with located(f"filters.{name}", is_key=True):
            algorithms[name] = make_algorithm(loaded, records.sample, functionals, options, files)
            for n_particles in _ladder(settings, [algorithms[name]]):
                algorithms[name].cost(n_particles)
            _rehearse(algorithms[name], settings, loaded, records)
    return algorithms


def _ladder(settings: StudySettings, algorithms: Iterable[Algorithm]) -> list[int]:
    return smallest_ladder(algorithms) if settings.particles == AUTO else settings.particles


def _rehearse(
    algorithm: Algorithm, settings: StudySettings, loaded: LoadedModel, records: RecordSource
) -> None:
    """Let code that pfcore cannot read show its faults on the first record, unless that would take long."""
    n_particles, record = _ladder(settings, [algorithm])[0], records.sample
    if isinstance(algorithm, Rehearsing) and algorithm.cost(n_particles).seconds < _REHEARSAL_SECONDS:
        if record.blank:
            record = replace(record, observations=records.simulate(loaded, settings.seed, 0)[1], blank=False)
        algorithm.rehearse(record, n_particles, settings.seed)


def _identity(code: list[str], parameters: Mapping[str, Any], seed: int, records: RecordSource) -> str:
    """Stored results are found by this hash, so a later release must compute the same one."""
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
