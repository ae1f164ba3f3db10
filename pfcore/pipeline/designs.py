"""The design of an automatic study, which lies beside its results in design.json."""

import json
from typing import Any

from pfcore.pipeline.context import RunContext
from pfcore.storage.files import read_json, update_file
from pfcore.storage.layout import checksum_of, layout_of
from pfcore.study.automatic import with_design, with_parts
from pfcore.study.plan import check_disk
from pfcore.study.revisions import source_digest
from pfcore.study.study import Study

DESIGN_FILE = "design.json"


def design_inputs(study: Study, _: RunContext | None = None) -> Any:
    """All that a design depends on, as JSON values."""
    layout = layout_of(study)
    return [
        *(layout.identity, layout.records, layout.filter_names, layout.filter_keys),
        *(study.particles, study.replications, study.automatic, study.reference.described()),
        *(study.moments, study.target_errors, study.target_likelihood_variances, study.verdicts),
        study.goal,
        source_digest("analysis"),
    ]


def make_design(study: Study, site: RunContext) -> None:
    from pfcore.design.choosing import design_study

    records = site.read(study, "records")
    runners = (site.keeping(study, step, records) for step in ("design", "reference"))
    design = design_study(study, records, *runners)
    check_disk(with_design(study, design), site.results)
    stored = design | {"checksum": _checksum(study, design)}
    update_file(site.folder(study) / DESIGN_FILE, json.dumps(stored, indent=1).encode(), durable=True)


def designed(study: Study, site: RunContext) -> Study:
    """The study with the keys that its pilot chose. Until it has chosen, the study as it is."""
    if study.sweep:
        is_automatic = any(part.automatic for part in study.parts)
        return with_parts(study, [designed(part, site) for part in study.parts]) if is_automatic else study
    if not study.automatic:
        return study
    design = read_json(site.folder(study) / DESIGN_FILE)
    return with_design(study, design) if design.pop("checksum", None) == _checksum(study, design) else study


def _checksum(study: Study, design: dict[str, Any]) -> str:
    return checksum_of(design_inputs(study), design)
