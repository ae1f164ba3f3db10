"""Find the model that a study's `model` key names."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

from pfcore.backends.digests import code_digest
from pfcore.backends.loading import LoadedModel
from pfcore.errors import ModelError, PfcoreError, located, suggest
from pfcore.inputs.python_file import PythonFile, PythonFiles
from pfcore.inputs.text import without_root
from pfcore.models import BUILT_IN, ArrayModel, Diffusion, Model
from pfcore.models.base import Parametrised, parameters_of, with_parameters
from pfcore.study.revisions import is_as_first_released

_KINDS = (Model, Diffusion, ArrayModel)


class ModelSource(NamedTuple):
    """Where a model comes from: pfcore itself, a file, or the caller's own Python."""

    name: str
    template: Any  # a class or an instance
    file: PythonFile | None = None

    def build(self, parameters: Mapping[str, Any]) -> Parametrised:
        try:
            if isinstance(self.template, type):
                return self.template(**parameters)
            # A copy, so that changing the instance later does not change the study.
            return copy(with_parameters(self.template, parameters))
        except PfcoreError:
            raise
        except Exception as error:  # from the user's own __init__ or check
            raise ModelError(
                f"{_class_of(self.template).__name__} cannot be made: {type(error).__name__}: {error!s:.300}"
            ) from None

    @property
    def is_built_in(self) -> bool:
        return self.file is None and is_built_in(self.template)

    def fingerprint(self, loaded: LoadedModel) -> list[Any]:
        """Identify the model's code by its graphs if it has any, and otherwise by a hash of its class.

        The text of its file is no part of it, so that a comment, or another class there, changes nothing.
        """
        if self.is_built_in:
            return self.former_fingerprint(loaded)
        return [*loaded.fingerprint(), loaded.state_names, self._private_tables(loaded)]

    def former_fingerprint(self, loaded: LoadedModel) -> list[str]:
        """The fingerprint by which releases up to 0.2.0 stored their results."""
        if self.is_built_in:
            unchanged = is_as_first_released(self.name, _class_of(self.template))
            return [self.name] if unchanged else [self.name, *loaded.fingerprint()]
        texts = sorted(self.file.sources.values()) if self.file else []
        return [*(getattr(part, "former", part) for part in loaded.fingerprint()), *texts]

    def _private_tables(self, loaded: LoadedModel) -> str | None:
        """A hash of the tables that a model without graphs loads into attributes such as `self._table`.

        They are read from a new instance, since a model that has run may keep its own caches there.
        """
        if loaded.traced is not None or not isinstance(self.template, type) or not _tables(loaded.model):
            return None
        return code_digest(_tables(self.build(parameters_of(loaded.model))))


def _tables(model: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(model).items()
        if name.startswith("_") and (isinstance(value, list | tuple | dict) or hasattr(value, "__array__"))
    }


def find_model(named: Any, files: PythonFiles) -> ModelSource:
    """The model that a study names."""
    if _is_model(named):
        return ModelSource(_built_in_name(named) or _class_of(named).__name__, named)
    if not isinstance(named, str):
        raise PfcoreError(
            f"must be a built-in model's name, file.py:Class or a pfcore.Model, not {named!r:.60}"
        )
    if named in BUILT_IN:
        return ModelSource(named, BUILT_IN[named])
    file_name, class_name = (named, "") if named.lower().endswith(".py") else named.rpartition(":")[::2]
    if not file_name:
        raise PfcoreError(
            f'unknown model "{named:.60}"; {suggest(named, BUILT_IN)} (your own is written file.py:Class)'
        )
    file = files.load(file_name)
    with located(file_name):
        class_name = _choose_class(vars(file.module), class_name.strip())
    return ModelSource(f"{without_root(file_name)}:{class_name}", getattr(file.module, class_name), file)


def _choose_class(members: Mapping[str, Any], name: str) -> str:
    models = [key for key, member in members.items() if _is_model(member)]
    own = [key for key in models if not _built_in_name(members[key])]
    if name in models:
        return name
    if name in members:
        raise PfcoreError(
            f"{name} is not a model; it must derive from pfcore.Model, pfcore.ArrayModel or pfcore.Diffusion"
        )
    if not own:
        raise PfcoreError(
            "defines no class that derives from pfcore.Model, pfcore.ArrayModel or pfcore.Diffusion"
        )
    if not name and len(own) == 1:
        return own[0]
    problem = f"defines no {name}" if name else "defines several models, so write file.py:Class"
    raise PfcoreError(f"{problem}; its models are {', '.join(own)}")


def _class_of(model: Any) -> type:
    return model if isinstance(model, type) else type(model)


def _is_model(value: Any) -> bool:
    return issubclass(_class_of(value), _KINDS) and _class_of(value) not in _KINDS


def is_built_in(model: Any) -> bool:
    return _built_in_name(model) is not None


def _built_in_name(model: Any) -> str | None:
    return next((name for name, built_in in BUILT_IN.items() if built_in is _class_of(model)), None)
