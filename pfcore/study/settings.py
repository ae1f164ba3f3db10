"""The keys of a study file, and every check that needs neither the model nor the records."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal
from unicodedata import normalize

from pydantic import AfterValidator, Field, field_validator, model_validator
from pydantic_core import core_schema

from pfcore import limits
from pfcore.algorithms.protocol import Options
from pfcore.algorithms.registry import AnyOptions, option_names
from pfcore.errors import PfcoreError
from pfcore.inputs.fields import Ascending, Count, Limit, Positives, Text, Texts, Whole, listed
from pfcore.records.settings import RecordSettings
from pfcore.reference.methods import ReferenceSettings
from pfcore.validation import KeyProblem, Number, Settings

# Keys whose values are text even when they look like numbers: `name: 1.10` is not the study "1.1".
TEXT_KEYS = (
    "name",
    "functionals",
    "records.files",
    "records.columns",
    "records.missing",
    "records.covariates",
    "records.sheet",
)
AUTO: Any = "auto"
DEFAULT_FILTERS: dict[str, Any] = {"bootstrap": {}}
_MAX_NAME_BYTES = 150  # leaves room, in a file name's 255, for the suffix of results that are set aside
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


def _folder_name(name: str) -> str:
    if (
        not name
        or name != name.strip()
        or name[0] == "."
        or re.search(r"[/\\{}]", name)
        or _CONTROL.search(name)
    ):
        raise ValueError(
            f"{name!r:.60} cannot name the results folder; "
            "give a name with no / \\ { }, no leading dot and no space at either end"
        )
    if len(name.encode()) > _MAX_NAME_BYTES:
        raise ValueError(f"is too long for the results folder; the limit is {_MAX_NAME_BYTES} bytes")
    return normalize("NFC", name)


class _OrAuto:
    """Allows "auto" beside a type. Unlike a union, it does not change the messages about other values."""

    def _check(self, given: Any, validate: Any) -> Any:
        if isinstance(given, str) and given.strip().isalpha():
            if given.strip().lower() != AUTO:
                raise ValueError(f"must be a number or auto, not {given!r:.60}")
            return AUTO
        return validate(given)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        as_given = core_schema.plain_serializer_function_ser_schema(lambda value: value)
        return core_schema.no_info_wrap_validator_function(
            self._check, handler(source), serialization=as_given
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        explicit = handler(schema)
        return {"anyOf": [*explicit.get("anyOf", [explicit]), {"const": AUTO}]}


class ModelSettings(Settings):
    name: Any = Field(description="A built-in model, or file.py:Class.", json_schema_extra={"type": "string"})
    parameters: dict[str, Any] | None = Field(None, description="Values in place of the model's defaults.")


class StudySettings(Settings):
    """A convergence study of particle filters."""

    name: Annotated[Text, AfterValidator(_folder_name)] = Field(
        "study", description="Default: the file's stem."
    )
    seed: Annotated[Whole, Limit(limits.MAX_SEED, "2^64 - 1")] = Field(
        0, description="Seed of the simulated records and of every replication."
    )
    model: ModelSettings = Field(description="The model, by name or with parameters.")
    records: RecordSettings = Field(description="The observation records.")
    goal: Literal["rate", "error", "likelihood"] = Field(
        "rate", description="What the pilot designs for, and what the report opens with and advises on."
    )
    at: Any = Field(
        None,
        description="A table of parameter values, with one point in each row, all on the same records.",
        json_schema_extra={"type": ["string", "array", "object", "null"]},
    )
    filters: dict[Text, AnyOptions] = Field(
        DEFAULT_FILTERS, validate_default=True, description="The filters to compare, by name."
    )
    particles: Annotated[
        list[Annotated[Count, Limit(limits.MAX_PARTICLES, "2^27")]], Ascending, _OrAuto()
    ] = Field(AUTO, description="The ladder of particle counts N, or auto for a pilot to choose it.")
    replications: Annotated[Count, Limit(limits.MAX_REPLICATIONS, "10^7"), _OrAuto()] = Field(
        AUTO, description="Independent runs for each record, filter and N, or auto for a pilot to choose."
    )
    budget: Any = Field(
        None,
        description="The CPU time that an automatic study may take, such as 90s, 10m or 2h. Default: 10m.",
        json_schema_extra={"type": ["string", "null"]},
    )
    functionals: Texts | None = Field(None, description="Expressions in x. Default: the state.")
    moments: Annotated[list[Annotated[Count, Field(le=32)]], Ascending] = Field(
        [1, 2, 4], description="Orders p of the error moments."
    )
    exceedances: Positives | None = Field(None, description="Levels e of P(|error| > e).")
    target_errors: Positives | None = Field(None, description="RMS errors for which to find the N needed.")
    target_loss_probability: Annotated[Number, Field(gt=0, lt=1)] | None = Field(
        None, description="Find the N at which the error passes each of exceedances with this probability."
    )
    target_likelihood_variances: Positives = Field(
        [1.0, 3.283], description="Variances of the log-likelihood for which to find the N needed."
    )
    verdicts: bool = Field(
        True, strict=True, description="False for a study that is not meant to measure a rate."
    )
    keep_paths: Annotated[Whole, Limit(limits.MAX_REPLICATIONS, "10^7")] | None = Field(
        None, description="How many replications store their per-time arrays. Default: all."
    )
    reference: ReferenceSettings = Field(
        ReferenceSettings(method="auto"), description="What the errors are measured against."
    )
    sweep: dict[str, list[Any]] | None = Field(None, description="One dotted key, and its values.")

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, values: Any) -> Any:
        return spelled_out(values) if isinstance(values, Mapping) else values

    def for_its_goal(self) -> "StudySettings":
        """Return these settings with the defaults that follow from `goal` and from `reference: truth`."""
        changes: dict[str, Any] = {}
        if self.reference.method == "truth":
            self._check_truth()
            changes["goal"] = "error"
            changes["replications"] = 1 if self.replications == AUTO else self.replications
        elif self.goal == "likelihood" and "reference" not in self.model_fields_set:
            changes["reference"] = ReferenceSettings(method="none")
        if changes.get("goal", self.goal) != "rate":
            changes["verdicts"] = False
        settings = self.model_copy(update=changes)
        if self.target_loss_probability:
            settings._check_loss_target()
        return settings

    def _check_loss_target(self) -> None:
        if not self.exceedances:
            raise PfcoreError(
                "target_loss_probability: say which error counts as a loss, as in exceedances: [10]"
            )
        if self.reference.method in ("none", "truth"):
            raise PfcoreError(
                "target_loss_probability: a loss is measured from the exact filter; write reference: auto"
            )

    def _check_truth(self) -> None:
        if self.records.files:
            raise PfcoreError(
                'reference: "truth" needs simulated records, since a file does not hold the true state; '
                "write records: {simulate: 1000, steps: 100}, or leave `reference` out"
            )
        if self.goal != "error" and "goal" in self.model_fields_set:
            raise PfcoreError(
                f'goal: reference "truth" measures the error from the true state, and gives no {self.goal}; '
                "write goal: error, or leave `reference` out"
            )
        runs = 1 if self.replications == AUTO else self.replications
        if self.keep_paths is not None and self.keep_paths < runs:
            raise PfcoreError('keep_paths: reference "truth" reads the path of every run; leave this key out')

    @field_validator("filters")
    @classmethod
    def _named_filters(cls, filters: dict[str, Options]) -> dict[str, Options]:
        if not filters:
            raise ValueError("is empty; name a filter, as in {plain: {}}, or leave the key out")
        for name in filters:
            if not name.strip() or _CONTROL.search(name) or len(name) > 200:
                raise ValueError(f"{name!r:.60} cannot name a filter; use one line of 1 to 200 characters")
        return filters

    @field_validator("filters", mode="before")
    @classmethod
    def _options_are_mappings(cls, filters: Any) -> Any:
        if not isinstance(filters, Mapping):
            raise ValueError("must map each filter's name to its options, as in {plain: {}}")
        for name, options in filters.items():
            if not isinstance(options, Mapping | Options):
                hint = "indent it under a filter's name" if name in option_names() else None
                raise KeyProblem(name, f"must hold a filter's options; {hint or 'write {} for none'}")
        return filters

    @field_validator("records", mode="before")
    @classmethod
    def _records_are_a_mapping(cls, records: Any) -> Any:
        if not isinstance(records, Mapping):
            raise ValueError("must be like {simulate: 1, steps: 250} or {files: [record.csv]}")
        return records

    @field_validator("functionals", mode="before")
    @classmethod
    def _not_cut_at_a_comma(cls, functionals: Any) -> Any:
        for text, following in pairwise(map(str, listed(functionals))):
            if text.count("(") > text.count(")") and following.count(")") >= following.count("("):
                raise ValueError(
                    f'"{text:.60}" lacks a ")"; put quotes around one with a comma: ["max(x, 0)"]'
                )
        return functionals


def _with_model_in_full(keys: Any) -> Any:
    """The keys of a study or of a filter, with `model: name` written as `model: {name: name}`."""
    if isinstance(keys, Mapping) and not isinstance(keys.get("model"), Mapping | None):
        return {**keys, "model": {"name": keys["model"]}}
    return {} if keys is None else keys


def spelled_out(values: Mapping[str, Any]) -> dict[str, Any]:
    """A study's keys with the short forms written in full. A key with no value is left to its default."""
    known = StudySettings.model_fields
    full = {key: value for key, value in values.items() if value is not None or key not in known}
    full = _with_model_in_full(full)
    filters = full.setdefault("filters", DEFAULT_FILTERS)
    if isinstance(filters, Mapping):
        full["filters"] = {name: _with_model_in_full(options) for name, options in filters.items()}
    for key in ("exceedances", "target_errors"):
        if isinstance(full.get(key), list | tuple) and not full[key]:
            del full[key]
    return full
