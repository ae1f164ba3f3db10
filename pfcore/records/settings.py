"""The keys under a study's `records`."""

import codecs
import datetime
import math
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, field_validator, model_validator

from pfcore import limits
from pfcore.inputs.fields import Count, Limit, Positive, Text, Texts, as_text
from pfcore.models.record import Interpolation
from pfcore.validation import Integer, KeyProblem, Number, Settings

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_TABLE_FILE = re.compile(r"\.(csv|tsv|txt|dat|xlsx|zarr)$", re.IGNORECASE)
_NAMES: TypeAdapter[list[str]] = TypeAdapter(Texts)


class TableSettings(Settings):
    """How to read a table, where the file itself leaves it open."""

    columns: Texts | None = Field(None, description="A column for each channel: names, or positions from 1.")
    time_column: Annotated[
        str | bool | None, BeforeValidator(as_text, json_schema_input_type=str | int | bool | None)
    ] = Field(None, description="The column of times, or false for none.")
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
    sheet: Text | None = Field(None, description="A workbook's sheet: its name, or its position from 1.")

    @field_validator("time_column")
    @classmethod
    def _none_or_named(cls, column: str | bool | None) -> str | bool | None:
        if column is True:
            raise ValueError("must be a column's name, or false")
        return column

    @field_validator("delimiter", mode="before")
    @classmethod
    def _named_delimiter(cls, delimiter: Any) -> Any:
        return DELIMITER_NAMES.get(delimiter.lower(), delimiter) if isinstance(delimiter, str) else delimiter

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            codecs.lookup(encoding or "utf-8")
            "0".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1251") from None
        return encoding


def _plain(value: Any) -> Any:
    """Arrays, dates and paths from a study given in Python, as a study file would hold them."""
    if value is np.ma.masked:
        return None
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        return {name: _plain(values) for name, values in value.items()}
    if isinstance(value, datetime.date | np.datetime64 | os.PathLike):
        return str(value)
    if isinstance(value, list | tuple | range) or getattr(value, "shape", ()) != ():
        return [_plain(item) for item in (np.asanyarray(value) if hasattr(value, "ndim") else value)]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and math.isnan(value) else value


def _is_time(value: Any) -> bool:
    return isinstance(value, str | int | float) and not isinstance(value, bool)


def _covariate_values(name: str, values: Any) -> Any:
    if isinstance(values, str):
        return values
    if isinstance(values, dict):
        numbers = _covariate_values(name, list(values.values()))
        return dict(zip(map(str, _plain(list(values))), numbers, strict=True))
    try:
        if not isinstance(values, list) or not values:
            raise TypeError
        numbers = [math.nan if value in (None, "NA", ".nan", "null") else float(value) for value in values]
    except (TypeError, ValueError):
        raise KeyProblem(
            name, "must be a file, or a list of numbers with null where one is missing"
        ) from None
    if any(map(math.isinf, numbers)):
        raise KeyProblem(name, "holds an infinite value; write null if it is missing")
    return _plain(numbers)


class RecordSettings(TableSettings):
    """Records to simulate, or files to read."""

    simulate: Annotated[Count, Limit(limits.MAX_REPLICATIONS, "10^7")] | None = Field(
        None, description="How many records to simulate."
    )
    files: Texts | None = Field(None, description="Tables, workbooks, .npy files or records.zarr stores.")
    steps: Annotated[Count, Limit(limits.MAX_STEPS, "10^7")] | None = Field(
        None, description="Record length."
    )
    horizon: Positive | None = Field(None, description="Continuous time: the time at which a record ends.")
    report_every: Positive | None = Field(None, description="Continuous time: the time between estimates.")

    times: list[Number | str] | str | None = Field(
        None, description="The time of each row, as numbers or dates; or a file that holds them."
    )
    start: Number | str | None = Field(None, description="The time of the initial state: a number or a date.")
    covariates: Texts | dict[str, list[Number | None] | dict[str, Number | None] | str] | None = Field(
        None, description="Columns that the model reads from u; or for each name, its values or a file."
    )
    interpolate: Interpolation | None = Field(
        None, description="How covariates that have their own times are read between those times."
    )

    @property
    def covariate_file(self) -> str | None:
        """The file whose columns are all covariates, if `covariates` can only be the name of one."""
        if not isinstance(self.covariates, list):
            return None
        is_table = self.interpolate and len(self.covariates) == 1 and _TABLE_FILE.search(self.covariates[0])
        if (self.files or isinstance(self.times, str)) and not is_table:
            return None
        return self.covariates[0]

    @property
    def covariate_columns(self) -> list[str]:
        return self.covariates if isinstance(self.covariates, list) and not self.covariate_file else []

    @property
    def named_files(self) -> list[str]:
        """List every file that the records are read from."""
        values = self.covariates.values() if isinstance(self.covariates, dict) else [self.covariate_file]
        return [name for name in (*(self.files or ()), self.times, *values) if isinstance(name, str)]

    @field_validator("times", mode="before")
    @classmethod
    def _times_or_file(cls, times: Any) -> Any:
        times = _plain(times)
        if not isinstance(times, str | None) and not (isinstance(times, list) and all(map(_is_time, times))):
            raise ValueError("must be a list of numbers or dates with none missing, or the name of a file")
        return times

    @field_validator("start", mode="before")
    @classmethod
    def _one_time(cls, start: Any) -> Any:
        if start is not None and not _is_time(_plain(start)):
            raise ValueError(f"must be a number, or a date such as 2024-01-31; not {start!r:.60}")
        return _plain(start)

    @model_validator(mode="before")
    @classmethod
    def _columns_by_name(cls, given: Any) -> Any:
        """A vector covariate becomes its components. A Series keeps its index if it is to be interpolated."""
        covariates = given.get("covariates") if isinstance(given, Mapping) else None
        if not hasattr(covariates, "items") or isinstance(covariates, str):
            return given
        columns: dict[str, Any] = {}
        for name, values in covariates.items():  # type: ignore[union-attr]
            if hasattr(values, "columns"):
                columns |= {f"{name}[{k}]": values.iloc[:, k] for k in range(values.shape[1])}
            elif (
                isinstance(rows := _plain(values), list)
                and rows
                and all(isinstance(row, list) for row in rows)
            ):
                if len(set(map(len, rows))) > 1:
                    raise KeyProblem(f"covariates.{name}", "its rows must all have one length")
                columns |= {f"{name}[{k}]": list(part) for k, part in enumerate(zip(*rows, strict=True))}
            else:
                columns[name] = values
        for name, values in columns.items() if given.get("interpolate") else ():
            if hasattr(values, "iloc"):
                if not values.index.is_unique:
                    raise KeyProblem(f"covariates.{name}", "a time is repeated")
                columns[name] = values.to_dict()
        return {**given, "covariates": columns}

    @field_validator("covariates", mode="before")
    @classmethod
    def _names_or_values(cls, covariates: Any) -> Any:
        covariates = _plain(covariates)
        if isinstance(covariates, dict):
            return {str(name): _covariate_values(name, values) for name, values in covariates.items()} or None
        try:
            return None if covariates in (None, []) else _NAMES.validate_python(covariates)
        except ValidationError:
            raise ValueError("must list each column once, or give each name its values or a file") from None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not self.interpolate and isinstance(self.covariates, dict):
            for name in (name for name, values in self.covariates.items() if isinstance(values, dict)):
                raise KeyProblem(f"covariates.{name}", "values by time need interpolate: linear or previous")
        if self.files and self.simulate:
            raise KeyProblem("simulate", "cannot be combined with files; keep one of them")
        if self.files:
            return self
        if self.covariate_file and (len(self.covariates or ()) > 1 or "." not in self.covariate_file):
            raise KeyProblem(
                "covariates",
                "simulated records have no columns to take them from; give each its values or a file, "
                f"as in {{{self.covariate_file}: weather.csv}}",
            )
        for key, field in TableSettings.model_fields.items():
            applies = (self.named_files and key != "columns") or (self.times and key == "gaps")
            if getattr(self, key) != field.default and not applies:
                raise KeyProblem(key, "applies only to records that are read from files")
        if self.steps is None and self.times is None and self.covariates is None:
            raise KeyProblem("steps", "is required to simulate records; or give times, or files to read")
        return self
