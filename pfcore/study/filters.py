"""A study's filters, and the models that some of them have in place of the study's."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pfcore.backends.loading import LoadedModel
from pfcore.compiler.formulas.functionals import parse_functionals
from pfcore.errors import PfcoreError
from pfcore.inputs.places import located


class OwnModel(NamedTuple):
    """The value of a filter's `model` key, loaded."""

    loaded: LoadedModel
    #: Its name and parameters, as a study file would give them.
    described: dict[str, Any]
    #: A hash of its code and parameters. None if it is the study's own model after all.
    identity: str | None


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


def shared_functionals(asked: list[str] | None, model: LoadedModel, own: Mapping[str, OwnModel]) -> list[str]:
    """The study's functionals. By default they are the components that every filter's model has."""
    texts = [functional.text for functional in parse_functionals(asked, model)]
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
    """Why a functional does not mean the same in both models, if it does not."""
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
