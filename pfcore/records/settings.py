"""The keys under a study's `records`."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pfcore import limits
from pfcore.inputs.fields import Count, Limit, Positive, Texts, as_text
from pfcore.validation import Integer, KeyProblem, Settings

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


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


class RecordSettings(TableSettings):
    """Records to simulate, or files to read."""

    simulate: Annotated[Count, Limit(limits.MAX_REPLICATIONS, "10^7")] | None = Field(
        None, description="How many records to simulate."
    )
    files: Texts | None = Field(None, description="Tables, .npy files or records.zarr stores.")
    steps: Annotated[Count, Limit(limits.MAX_STEPS, "10^7")] | None = Field(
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
