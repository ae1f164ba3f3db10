"""Read YAML files, guarding against the format's surprising conversions.

Scalars follow YAML 1.2 (`1e-4` is a number; `no`, `1:30` and `2024-01-01` are text), keys stay as
typed, a repeated key is an error, and aliases cannot expand without bound.
"""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml

from pfcore.errors import PfcoreError
from pfcore.inputs.text import decode, looks_western, read_bytes
from pfcore.limits import MAX_STUDY_FILE_BYTES

_MAX_DEPTH = 32
_TOO_DEEP = f"is nested more than {_MAX_DEPTH} levels deep, which is the limit"
# A search for a hint may take a time that grows as the square of a line, so it sees only the beginning.
_HINT_WIDTH = 500
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}")
_FLOAT = re.compile(rf"[-+]?(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?")
_STANDARD_TAGS = {
    f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null", "seq", "map")
}
_HINTS = (
    (r"^ *\t", "indent with spaces, not tabs"),
    (r"\[[^\]]*\w\[", 'inside [...], put quotes around an item with brackets, as in ["x[0]", "x[1]"]'),
    (r'"[^"]*\\', "write a path with / instead of \\"),
    (r"^\s*[\w.]+(:\S|\s*=)", 'write "key: value", with a colon and a space'),
    (r"[:,\[] *[*>|%@`]", "put quotes around text that starts with a sign"),
)


def read_yaml(path: Path, text_keys: Collection[str] = ()) -> Any:
    """The content of a YAML file. What stands under one of the dotted `text_keys` stays as typed."""
    data = read_bytes(path, MAX_STUDY_FILE_BYTES + 1)
    if len(data) > MAX_STUDY_FILE_BYTES:
        raise PfcoreError(f"is larger than the limit of 1 MB ({MAX_STUDY_FILE_BYTES} bytes)")
    text, guessed = decode(data)
    # Text copied from a web page comes indented with no-break spaces, or inside a code fence.
    text = re.sub(r"(?m)^```\w* *$", "", text.replace("\xa0", " "))
    builder = _Builder(yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)), text_keys, guessed)
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        raise PfcoreError(_explain(error, text.split("\n"))) from None
    except yaml.YAMLError:
        sign = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, sign.start() if sign else 0) + 1
        raise PfcoreError(f"line {line}: holds a control character; delete it") from None


def _explain(error: yaml.MarkedYAMLError, lines: list[str]) -> str:
    marks = [min(mark.line, len(lines) - 1) for mark in (error.problem_mark, error.context_mark) if mark]
    if "nesting depth" in str(error.problem):  # libyaml reads ahead, and may meet its own limit first
        return f"line {marks[0] + 1}: {_TOO_DEEP}"
    for line in marks:
        for pattern, hint in _HINTS:
            if re.search(pattern, lines[line][:_HINT_WIDTH]):
                return f"line {line + 1}: is not valid YAML; {hint}"
    opened = f" from line {marks[-1] + 1} on" if marks[-1] != marks[0] else ""
    return (
        f"line {marks[0] + 1}: is not valid YAML ({error.problem}); "
        f"check the indentation, brackets and quotes{opened}"
    )


class _Builder:
    """Builds plain values from the parser's events, counting what aliases expand to."""

    def __init__(self, events: Iterator[Any], text_keys: Collection[str], guessed_encoding: bool) -> None:
        self.events = events
        self.text_keys = text_keys
        self.guessed_encoding = guessed_encoding
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0

    def document(self) -> Any:
        content = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), "", 0)
                if content is not None and value is not None:
                    raise _at(event, 'a second document starts here; remove the "---", or use two files')
                content = content if value is None else value
        return content

    def value(self, event: Any, path: str, depth: int) -> Any:
        before = self.size
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise _at(
                    event, f"*{event.anchor} refers to no earlier &{event.anchor}; quote it if it is text"
                )
            value, size = self.anchors[event.anchor or ""]
            self.size += size
            if self.size > 2 * MAX_STUDY_FILE_BYTES:
                raise _at(event, "aliases expand the file beyond the limit of 1 MB")
            return value
        if depth > _MAX_DEPTH:
            raise _at(event, _TOO_DEEP)
        if event.tag and event.tag not in _STANDARD_TAGS:
            raise _at(event, f"the tag {event.tag} is not supported; write a plain value")
        self.size += 1
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event, path)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(event, path, depth + 1)
        else:
            value = self.mapping(path, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def sequence(self, start: Any, path: str, depth: int) -> list[Any]:
        items: list[Any] = []
        end = None
        for event in self.children():
            item = self.value(event, path, depth)
            # [16, 1,024] would pass for three numbers.
            touches = start.flow_style and end == event.start_mark.index - 1
            if touches and type(item) is int and re.fullmatch(r"0\d\d", getattr(event, "value", "")):
                raise _at(event, f"write {items[-1]},{event.value} without the comma")
            items.append(item)
            end = event.end_mark.index
        return items

    def mapping(self, path: str, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self.children():
            if not isinstance(event, yaml.ScalarEvent):
                raise _at(event, "a key must be plain text; put quotes around it")
            key = self.text(event)
            inner = f"{path}.{key}" if path else key
            start = next(self.events)
            value = self.value(start, inner, depth)
            if value in ("null", "~") and _is_bare(start):  # under a text key too, it asks for the default
                value = None
            if key == "<<" and not event.style:
                for source in reversed(value if isinstance(value, list) else [value]):
                    if not isinstance(source, dict):
                        raise _at(event, "<< merges mappings only")
                    merged |= source
            elif key in values:
                raise _at(event, f"{inner} is given twice (first on line {lines[key]}); keep one")
            else:
                values[key], lines[key] = value, event.start_mark.line + 1  # type: ignore[union-attr]
        return merged | values

    def text(self, event: Any) -> str:
        self.size += len(event.value)
        if self.guessed_encoding and not looks_western(event.value):
            raise _at(event, "is in a code page that the file does not name; save the file as UTF-8")
        if not event.style and event.value.startswith(("“", "\u2018", "„")):
            raise _at(event, f'{event.value:.40} has typographic quotes; use straight ones (")')
        return str(event.value)

    def scalar(self, event: Any, path: str) -> Any:
        text = self.text(event)
        if event.style or (event.tag or "").endswith("str") or (text and path in self.text_keys):
            return text
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        number = text.replace("−", "-")
        if _INTEGER.fullmatch(number) and len(number) < 300:
            return int(number)
        if _FLOAT.fullmatch(number):
            return float(number)
        return float(text.replace(".", "")) if re.fullmatch(r"(?i)[-+]?\.inf|\.nan", text) else text


def _is_bare(event: Any) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style and not event.tag


def _at(event: Any, problem: str) -> PfcoreError:
    return PfcoreError(f"line {event.start_mark.line + 1}: {problem}")
