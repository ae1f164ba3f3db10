"""List the algorithms by name, and build the one that a filter's options ask for."""

from collections.abc import Iterable, Mapping
from pkgutil import resolve_name
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, TypeAdapter, ValidationError

from pfcore.algorithms.protocol import Algorithm, Options, Problem
from pfcore.algorithms.user_function import is_users_own
from pfcore.backends.loading import LoadedModel, load_model
from pfcore.compiler.functionals import parse_functionals
from pfcore.errors import PfcoreError, suggest
from pfcore.inputs.python_file import PythonFiles
from pfcore.models.base import parameters_of, with_parameters
from pfcore.models.record import Record
from pfcore.validation import KeyProblem, explain

# Each is imported when the registry is first read.
ALGORITHMS = [
    "pfcore.algorithms.particle.algorithm:DiscreteTime",
    "pfcore.algorithms.particle.algorithm:ContinuousTime",
    "pfcore.algorithms.block:BlockParticleFilter",
    "pfcore.algorithms.sqmc:SequentialQuasiMonteCarlo",
    "pfcore.algorithms.gaussian.filters:EnsembleKalmanFilter",
    "pfcore.algorithms.gaussian.filters:ExtendedKalmanFilter",
    "pfcore.algorithms.gaussian.filters:UnscentedKalmanFilter",
    "pfcore.algorithms.user:UserFilter",
]


def _registered() -> list[type[Algorithm]]:
    return [resolve_name(path) for path in ALGORITHMS]


def _named(name: Any) -> list[type[Algorithm]]:
    wanted = "file.py:function" if is_users_own(name) else name
    if isinstance(wanted, str) and (found := [kind for kind in _registered() if kind.name == wanted]):
        return found
    names = dict.fromkeys(kind.name for kind in _registered())
    raise KeyProblem("algorithm", f"unknown algorithm {name!r:.60}; {suggest(name, names)}")


def _as_options(values: Any) -> Any:
    if not isinstance(values, Mapping):
        return values
    return _named(values.get("algorithm", "particle"))[0].options_type.model_validate(values)


AnyOptions = Annotated[SerializeAsAny[Options], BeforeValidator(_as_options)]
"""The options of whichever algorithm they name."""
_ADAPTER: TypeAdapter[Options] = TypeAdapter(AnyOptions)


def read_options(values: Mapping[str, Any]) -> Options:
    try:
        return _ADAPTER.validate_python(values)
    except ValidationError as error:
        raise PfcoreError(explain(error)) from None


def option_names() -> set[str]:
    return {name for kind in _registered() for name in kind.options_type.model_fields}


def option_names_of(algorithm: Any) -> set[str]:
    """Return the names of an algorithm's options.

    An unknown algorithm, which `read_options` refuses, has none.
    """
    try:
        return set(_named(algorithm)[0].options_type.model_fields)
    except KeyProblem:
        return set()


def options_schema() -> dict[str, Any]:
    """A JSON schema that admits the options of every algorithm."""
    properties: dict[str, Any] = {}
    for kind in _registered():
        properties = kind.options_type.model_json_schema()["properties"] | properties
    return {"type": "object", "properties": properties, "additionalProperties": False}


def make_algorithm(
    model: LoadedModel,
    sample: Record,
    functionals: Iterable[str] | None,
    options: Options,
    files: PythonFiles | None = None,
    is_open_ended: bool = False,
) -> Algorithm:
    """The algorithm for a filter's options. It checks them against the model, and compiles nothing yet."""
    believed, wrong = _belief(model, sample, options.parameters or {})
    if getattr(options, "proposal", "bootstrap") != "bootstrap":
        believed = believed.for_guided_filters()
    problem = Problem(
        believed,
        sample,
        parse_functionals(functionals, believed),
        wrong,
        files or PythonFiles(),
        is_open_ended,
    )
    for kind in _named(options.algorithm):
        if kind.serves(believed):
            return kind(problem, options)
    raise PfcoreError(f'algorithm: "{options.algorithm}" does not apply to {model.name}, {model.kind}')


def _belief(model: LoadedModel, sample: Record, changes: Mapping[str, Any]) -> tuple[LoadedModel, list[str]]:
    if not changes:
        return model, []
    try:
        believed = load_model(with_parameters(model.model, changes), sample)
    except PfcoreError as error:
        raise type(error)(f"parameters.{error}") from None
    if believed.dimension != model.dimension:
        raise PfcoreError(
            f"parameters: they change the state's dimension from {model.dimension} to {believed.dimension}"
        )
    true = parameters_of(model.model)
    return believed, [
        key for key in changes if not np.array_equal(np.ravel(changes[key]), np.ravel(true[key]))
    ]
