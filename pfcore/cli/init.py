"""`pfcore init`: a study to start from."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from pfcore.errors import PfcoreError, suggest
from pfcore.pipeline.bundle import examples, gallery

_TEMPLATES = Path(__file__).parent / "templates"


def init(folder: str, example: str | None = None, template: str | None = None) -> str:
    """Write the files, all or none, and say what to do next. The first of them is the study."""
    files = _template(template) if example is None else _example(example)
    paths = {Path(folder).expanduser() / name: content for name, content in files.items()}
    # Two examples may share a data file.
    taken = [path for path in paths if os.path.lexists(path)]
    if clashes := [path for path in taken if path == next(iter(paths)) or not _holds(path, paths[path])]:
        raise PfcoreError(f"{clashes[0]}: already exists, and nothing is overwritten; choose another folder")
    written: list[Path] = []
    try:
        for path in (path for path in paths if path not in taken):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(paths[path])
    except OSError as error:
        for path in written:
            path.unlink()
        raise PfcoreError(f"{folder}: cannot write there: {error.strerror}; choose another folder") from None
    study = shlex.quote(str(written[0]))
    return "\n".join([*(f"Wrote {path}" for path in written), "", f"Run it with: pfcore run {study}"])


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and os.access(path, os.R_OK) and path.read_bytes() == content


def _template(name: str | None) -> dict[str, bytes]:
    if (folder := _TEMPLATES if name is None else gallery().get(name)) is None:
        raise PfcoreError(f'unknown template "{name}"; {suggest(name, gallery())}')
    paths = [folder / "study.yaml", folder / "model.py", *sorted(folder.glob("*.csv"))]
    return {path.name: path.read_bytes() for path in paths}


def _example(name: str) -> dict[str, bytes]:
    """A shipped study and the files that it names, with its paths pointed at the copies."""
    shipped = examples()
    if (study := shipped.get(name.removesuffix(".yaml"))) is None:
        raise PfcoreError(f'unknown example "{name}"; {suggest(name, shipped)}')
    text = study.read_text(encoding="utf-8")
    files = {}
    for written in _texts(yaml.safe_load(text)):
        named = written.partition(":")[0]  # a model is file.py:Class
        if os.path.isfile(study.parent / named):  # noqa: PTH113 - False, not an error, for text too long to be a name
            copy = "/".join(part for part in Path(named).parts if part != "..")
            files[copy] = (study.parent / named).read_bytes()
            text = text.replace(named, copy)
    return {study.name: text.encode(), **files}


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts(inner)
