"""The keys of a study file, and every check that needs neither the model nor the records."""

import codecs
import re
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from pfcore import limits
from pfcore.errors import suggest
from pfcore.filters.options import FilterOptions
from pfcore.validation import Integer, KeyProblem, Number, Settings

# Keys whose values are text even when they look like numbers: `name: 1.10` is not the study "1.1".
TEXT_KEYS = ("name", "functionals", "records.files", "records.columns", "records.missing")
DEFAULT_FILTERS: dict[str, Any] = {"bootstrap": {}}
_MAX_NAME_BYTES = 150  # leaves room, in a file name's 255, for the suffix of results that are set aside
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _distinct(values: list[Any]) -> list[Any]:
    if not values:
        raise ValueError("is empty; give at least one value, or leave the key out if it has a default")
    value, count = Counter(values).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{value} is listed {count} times; list it once")
    return values


def _within(limit: int, shown: str) -> AfterValidator:
    def check(value: int) -> int:
        if value > limit:
            raise ValueError(f"{value} is above the limit of {shown} = {limit}")
        return value

    return AfterValidator(check)


def _whole(value: Any) -> Any:
    # pydantic calls 1e30 unparsable; as an integer it meets the limit's own message.
    return int(value) if isinstance(value, float) and value.is_integer() else value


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
    return name


def _as_text(value: Any) -> Any:
    return value if isinstance(value, bool | Mapping | list | None) else str(value)


Count = Annotated[Integer, Field(ge=1, json_schema_extra={"minimum": 1}), BeforeValidator(_whole)]
Positive = Annotated[Number, Field(gt=0)]
Text = Annotated[str, BeforeValidator(_as_text)]
_LISTED, _DISTINCT, _SORTED = BeforeValidator(_listed), AfterValidator(_distinct), AfterValidator(sorted)
Texts = Annotated[list[Text], _LISTED, _DISTINCT]
Positives = Annotated[list[Positive], _LISTED, _DISTINCT, _SORTED]


class ModelSettings(Settings):
    name: Any = Field(description="A built-in model, or file.py:Class.", json_schema_extra={"type": "string"})
    parameters: dict[str, Any] | None = Field(None, description="Values in place of the model's defaults.")


class TableSettings(Settings):
    """How to read a table, where the file itself leaves it open."""

    columns: Texts | None = Field(None, description="A column for each channel: names, or positions from 1.")
    time_column: Annotated[str | bool | None, BeforeValidator(_as_text)] = Field(
        None, description="The column of times, or false for none."
    )
    gaps: Literal["refuse", "missing", "ignore"] = Field("refuse", description="What a gap in time means.")
    blank_lines: Literal["missing", "skip"] | None = Field(None, description="What an empty row means.")
    missing: Texts | None = Field(None, description="Further marks of a missing value, such as -999.")
    header_line: Annotated[Integer, Field(ge=0)] | None = Field(
        None, description="Line of the names; 0: none."
    )
    delimiter: Literal[",", ";", "\t", "|", " "] | None = Field(None, description="What separates the cells.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    date_format: str | None = Field(None, description="A strptime format, such as %d/%m/%Y.")
    encoding: str | None = Field(None, description="An encoding, such as cp1251.")

    @field_validator("time_column")
    @classmethod
    def _none_or_named(cls, column: str | bool | None) -> str | bool | None:
        if column is True:
            raise ValueError("must be a column's name, or false")
        return column

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            codecs.lookup(encoding or "utf-8")
            "0".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from None
        return encoding


class RecordSettings(TableSettings):
    """Records to simulate, or files to read."""

    simulate: Annotated[Count, _within(limits.MAX_REPLICATIONS, "10^7")] | None = Field(
        None, description="How many records to simulate."
    )
    files: Texts | None = Field(None, description="Tables, .npy files or records.zarr stores.")
    steps: Annotated[Count, _within(limits.MAX_STEPS, "10^7")] | None = Field(
        None, description="Record length."
    )
    horizon: Positive | None = Field(None, description="Continuous time: the time at which a record ends.")
    report_every: Positive | None = Field(None, description="Continuous time: the time between estimates.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.files and self.simulate:
            raise KeyProblem("simulate", "cannot be combined with files; keep one of them")
        if not self.files:
            for key, field in TableSettings.model_fields.items():
                if getattr(self, key) != field.default:
                    raise KeyProblem(key, "applies only to records that are read from files")
            if self.steps is None:
                raise KeyProblem("steps", "is required to simulate records; or give files to read")
        return self


class StudySettings(Settings):
    """A convergence study of particle filters."""

    name: Annotated[Text, AfterValidator(_folder_name)] = Field(
        "study", description="Default: the file's stem."
    )
    seed: Annotated[Integer, Field(ge=0), _within(limits.MAX_SEED, "2^64 - 1")] = Field(
        0, description="Seed of the simulated records and of every replication."
    )
    model: ModelSettings = Field(description="The model, by name or with parameters.")
    records: RecordSettings = Field(description="The observation records.")
    filters: dict[Text, FilterOptions] = Field(
        DEFAULT_FILTERS, validate_default=True, description="The filters to compare, by name."
    )
    particles: Annotated[
        list[Annotated[Count, _within(limits.MAX_PARTICLES, "2^27")]], _LISTED, _DISTINCT, _SORTED
    ] = Field(description="The ladder of particle counts N.")
    replications: Annotated[Count, _within(limits.MAX_REPLICATIONS, "10^7")] = Field(
        description="Independent runs for each record, filter and N."
    )
    functionals: Texts | None = Field(None, description="Expressions in x. Default: the state.")
    moments: Annotated[list[Annotated[Count, Field(le=32)]], _LISTED, _DISTINCT, _SORTED] = Field(
        [1, 2, 4], description="Orders p of the error moments."
    )
    exceedances: Positives | None = Field(None, description="Levels e of P(|error| > e).")
    target_errors: Positives | None = Field(None, description="RMS errors for which to find the N needed.")
    reference: Literal["auto", "kalman", "grid", "hmm", "benes", "particle"] = Field(
        "auto", description="The exact filter that errors are measured against."
    )
    sweep: dict[str, list[Any]] | None = Field(None, description="One dotted key, and its values.")

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, values: Any) -> Any:
        return spelled_out(values) if isinstance(values, Mapping) else values

    @field_validator("filters")
    @classmethod
    def _named_filters(cls, filters: dict[str, FilterOptions]) -> dict[str, FilterOptions]:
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
            if not isinstance(options, Mapping | FilterOptions):
                hint = "indent it under a filter's name" if name in FilterOptions.model_fields else None
                raise KeyProblem(name, f"must hold a filter's options; {hint or 'write {} for none'}")
        return filters

    @field_validator("records", mode="before")
    @classmethod
    def _records_are_a_mapping(cls, records: Any) -> Any:
        if not isinstance(records, Mapping):
            raise ValueError("must be like {simulate: 1, steps: 250} or {files: [record.csv]}")
        return records

    @field_validator("reference", mode="before")
    @classmethod
    def _known_reference(cls, method: Any) -> Any:
        methods = cls.model_fields["reference"].annotation.__args__  # type: ignore[union-attr]
        if method not in methods:
            raise ValueError(f"unknown method {method!r:.40}; {suggest(method, methods)}")
        return method


def spelled_out(values: Mapping[str, Any]) -> dict[str, Any]:
    """A study's keys with the short forms written in full. A key with no value is left to its default."""
    known = StudySettings.model_fields
    full = {key: value for key, value in values.items() if value is not None or key not in known}
    if "model" in full and not isinstance(full["model"], Mapping):
        full["model"] = {"name": full["model"]}
    filters = full.setdefault("filters", DEFAULT_FILTERS)
    if isinstance(filters, Mapping):
        full["filters"] = {name: {} if options is None else options for name, options in filters.items()}
    for key in ("exceedances", "target_errors"):
        if isinstance(full.get(key), list | tuple) and not full[key]:
            del full[key]
    return full
