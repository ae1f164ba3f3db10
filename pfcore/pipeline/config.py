"""From Snakemake's `config` to a run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pfcore.cluster.settings import choose_cluster
from pfcore.errors import PfcoreError, suggest
from pfcore.pipeline.bundle import BUNDLE, examples
from pfcore.pipeline.run import Run
from pfcore.study.settings import StudySettings

_TEXT_KEYS = ("study", "results", "cluster", "scheduler")
KEYS = (*_TEXT_KEYS, "studies")


class RunSettings(NamedTuple):
    """What the configuration asks for, as JSON values."""

    studies: list[str]
    results: str
    place: dict[str, str | None]  # `cluster` or `scheduler`
    may_pack: bool = True

    def run(self) -> Run:
        return Run(self.studies, self.results, choose_cluster(**self.place), may_pack=self.may_pack)


def module_settings(
    config: Mapping[str, Any], arguments: Sequence[str], overwritten: Mapping[str, Any]
) -> RunSettings:
    """Check the configuration of a module, which may hold the user's own keys.

    `overwritten` is what the command line sets. It counts only where the user's Snakefile has passed it on.
    """
    ours = {"results": "results"} | {key: _as_text(config[key]) for key in KEYS if key in config}
    passed_on = [
        f"{key}={text}"
        for key, text in _as_typed(arguments).items()
        if key in config and config[key] == overwritten.get(key)
    ]
    return read_settings(ours, passed_on, [])


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(each) for each in value]
    return str(value) if isinstance(value, Path) else value


def read_settings(
    config: Mapping[str, Any], arguments: Sequence[str], configfiles: Sequence[Any]
) -> RunSettings:
    """Check the merged configuration. `arguments` and `configfiles` are those of the command line."""
    _refuse_unknown_keys(config, configfiles)
    typed = _as_typed(arguments)
    values = {**config, **{key: text for key, text in typed.items() if key in config}}
    for key in _TEXT_KEYS:
        if not isinstance(values.get(key), str | None):
            raise PfcoreError(f"config: {key}: must be text, not {values[key]!r:.60}; put it in quotes")

    studies = values.get("study", values.get("studies"))
    studies = [studies] if isinstance(studies, str) else studies
    if (
        not studies
        or not isinstance(studies, list)
        or not all(path and isinstance(path, str) for path in studies)
    ):
        raise PfcoreError(
            "config: no study is named; write --config study=my.yaml, or studies=[a.yaml,b.yaml]"
        )
    if "study" not in values:
        studies = [str(_default_study(path)) for path in studies]
    if not values.get("results"):
        raise PfcoreError("config: results: must name a folder, as in --config results=out")

    # The command line outranks a file's default, whichever of the two keys each of them uses.
    place = {key: values.get(key) or None for key in ("cluster", "scheduler")}
    given = {key: value for key, value in place.items() if key in typed and value}
    return RunSettings(studies, values["results"], given or place)


def _default_study(path: str) -> Path:
    """The shipped defaults are also found from elsewhere, as under `--directory` or `--snakefile`."""
    shipped = BUNDLE / path
    return shipped if shipped in examples().values() and not Path(path).exists() else Path(path)


def _refuse_unknown_keys(config: Mapping[str, Any], configfiles: Sequence[Any]) -> None:
    unknown = [key for key in config if key not in KEYS]
    if not unknown:
        return
    if configfiles and "model" in unknown:
        raise PfcoreError(
            f"{configfiles[-1]}: is a study file, which --configfile would mix with other settings; "
            f"run it with --config study={configfiles[-1]}"
        )
    if configfiles and "kind" in unknown:
        raise PfcoreError(
            f"{configfiles[-1]}: is a cluster file; use it with --config cluster={configfiles[-1]}"
        )
    if unknown[0] in StudySettings.model_fields:
        raise PfcoreError(f"config: {unknown[0]}: belongs in a study file, which --config study=my.yaml runs")
    raise PfcoreError(f"config: {unknown[0]}: unknown key; {suggest(unknown[0], KEYS)}")


def _as_typed(arguments: Sequence[str]) -> dict[str, str]:
    """Snakemake reads `--config` values as YAML: `007` would become 7, and `run #2` would lose its end."""
    pairs = (argument.removeprefix("--config=").partition("=") for argument in arguments)
    return {key: text for key, equals, text in pairs if equals and key in _TEXT_KEYS}
