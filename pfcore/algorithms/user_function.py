"""Find the function that implements a user's filter, and read which arguments it asks for."""

import inspect
import json
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import Field, field_serializer, field_validator, model_validator

from pfcore.algorithms.protocol import Options
from pfcore.backends.faults import definition
from pfcore.errors import PfcoreError, located, suggest
from pfcore.inputs.python_file import PythonFiles
from pfcore.inputs.text import without_root
from pfcore.validation import KeyProblem

OFFERED = ("observations", "n_particles", "rng", "seed", "model", "functionals")


def is_users_own(algorithm: Any) -> bool:
    return callable(algorithm) or (
        isinstance(algorithm, str) and _split(algorithm)[0].lower().endswith(".py")
    )


def _split(named: str) -> tuple[str, str]:
    file, name = (named, "") if named.lower().endswith(".py") else named.rpartition(":")[::2]
    return file.strip(), name.strip()


class UserOptions(Options):
    options: dict[str, Any] = Field({}, description="Further arguments of your own filter.")

    @model_validator(mode="before")
    @classmethod
    def _under_options(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                raise KeyProblem(
                    key, f"unknown option; pass it to your own filter as options: {{{key}: ...}}"
                )
        return values

    @field_validator("options", mode="before")
    @classmethod
    def _can_be_stored(cls, options: Any) -> Any:
        if not isinstance(options, Mapping):
            return {} if options is None else options
        for name, value in options.items():
            if name in OFFERED:
                raise KeyProblem(name, "is given by pfcore; choose another name")
            try:
                _as_json(value)
            except (AttributeError, TypeError, ValueError):
                problem = "cannot be stored with the results; give finite numbers, text, or lists"
                raise KeyProblem(name, f"{value!r:.60} {problem}") from None
        return options

    @field_serializer("options")
    def _plain_options(self, options: dict[str, Any]) -> Any:
        return _as_json(options)

    @field_serializer("algorithm")
    def _by_name(self, algorithm: Any) -> str:
        return label_of(algorithm)


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, allow_nan=False, default=lambda array: array.tolist()))


def label_of(algorithm: Any) -> str:
    if not isinstance(algorithm, str):
        return getattr(algorithm, "__name__", type(algorithm).__name__)
    file, name = _split(algorithm)
    return f"{without_root(file)}:{name or 'run'}"


def find_function(algorithm: Any, files: PythonFiles) -> Callable[..., Any]:
    if callable(algorithm):
        return algorithm
    file, name = _split(algorithm)
    with located("algorithm"):
        members = vars(files.load(file).module)
        if not callable(function := members.get(name or "run")):
            own = [key for key, item in members.items() if getattr(item, "__globals__", None) is members]
            raise PfcoreError(f"{file} defines no function {name or 'run'}; {suggest(name or 'run', own)}")
    return function


def asked_arguments(function: Callable[..., Any], options: Mapping[str, Any], label: str) -> list[str]:
    """The names of what the function is called with. It must have a use for every option."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        raise PfcoreError(
            f"algorithm: {label} has no signature to read; wrap it in a Python function"
        ) from None
    known = [*OFFERED, *options]
    named = {
        name: item
        for name, item in parameters.items()
        if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)
    }
    for name, item in named.items():
        if item.kind == item.POSITIONAL_ONLY:
            raise PfcoreError(f'algorithm: {label} must take "{name}" by name{definition(function)}')
        if name not in known and item.default is item.empty:
            raise PfcoreError(
                f'algorithm: {label} asks for "{name}", which is neither one of its options nor what '
                f"pfcore gives; {suggest(name, known)}{definition(function)}"
            )
    if any(item.kind == item.VAR_KEYWORD for item in parameters.values()):
        return [name for name in known if name in named or name in options]
    for name in options:
        if name not in named:
            advice = suggest(name, [key for key in named if key not in OFFERED])
            raise PfcoreError(
                f"options.{name}: {label} takes no such argument; {advice}{definition(function)}"
            )
    return [name for name in known if name in named]
