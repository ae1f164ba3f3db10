"""Compute the summary from the stores, using the accumulators of the replications."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pfcore.analysis.moments import truth_of
from pfcore.analysis.statistics.accumulator import ACCEPTANCE_RUNS, from_arrays, to_arrays
from pfcore.analysis.statistics.sums import Groups, Sample
from pfcore.analysis.summary import join_records, summarise
from pfcore.cluster.driver import Order, replicate
from pfcore.cluster.replications import merge_arrays, summarise_arrays
from pfcore.storage.accumulators import AccumulatorFiles, encode_span, read_costs
from pfcore.storage.blocks import Block
from pfcore.storage.files import read_attributes
from pfcore.storage.layout import ACCUMULATORS, continues, layout_of, locate, stored_layout
from pfcore.storage.stores import labels_of, open_store
from pfcore.study.losses import examines_losses
from pfcore.study.tasks import PureTask
from pfcore.variables import Status

if TYPE_CHECKING:
    from pfcore.analysis.statistics.truth import Truth
    from pfcore.pipeline.context import RunContext
    from pfcore.study.study import Study

_BRIEF_CELLS = 64  # summarising as many takes about as long as starting a cluster


def order_for(study: Study, site: RunContext) -> Order:
    """The study's replications and their accumulators, against the stored records and reference."""
    return _order(study, site, site.read(study, "records"), site.read(study, "reference"))


def _order(study: Study, site: RunContext, records: xr.Dataset, reference: xr.Dataset) -> Order:
    if study.against_truth:  # its summary reads the stored paths, so nothing is accumulated
        return Order(study, records, site.folder(study))
    labels = labels_of(study, records)
    truths: dict[tuple[int, str], Truth] = {}
    # Filters that estimate the same thing are measured against the same truth.
    targets = {name: algorithm.theory().target for name, algorithm in study.algorithms.items()}
    named = {target: name for name, target in targets.items()}
    for record in range(study.n_records):
        by_target = {target: truth_of(labels, reference, record, name) for target, name in named.items()}
        truths |= {(record, name): by_target[target] for name, target in targets.items()}
    return Order(study, records, site.folder(study), truths)


def upgrade_accumulators(order: Order) -> None:
    """Give the accumulators of release 0.2.0 what they lack, so that no run without a path is made again.

    They lack the first likelihoods, which the store holds for every replication, and the sizes of the lost
    tracks. Without those, a rare loss that these runs did show counts twice, which errs towards a larger N.
    """
    study, folder, stored = order.study, order.folder, stored_layout(order.folder)
    if not (stored and continues(study, stored) and (folder / ACCUMULATORS).is_dir()):
        return
    layout = layout_of(study, stored)
    former = {key: truth.fingerprint_in(2)[:16] for key, truth in order.truths.items()}
    old, new = (AccumulatorFiles(folder, layout, each) for each in (former, order.fingerprints))
    for cell in layout.cells() if former else ():
        for span in old.sound(cell):
            values = {"log_likelihood": np.empty(0), "status": np.empty(0)}
            positions = np.arange(span.first, max(min(span.stop, ACCEPTANCE_RUNS), span.first))
            for number in np.unique(positions // layout.rows).tolist():
                files = {each: locate(folder, stored, each) for each in layout.chunks(cell, number)}
                arrays = Block(layout, cell, number, files).arrays
                rows = positions[positions // layout.rows == number] % layout.rows
                values = {name: np.append(known, arrays[name][rows]) for name, known in values.items()}
            if (values["status"] == Status.PENDING).any():
                continue
            likelihoods = np.where(values["status"] == Status.OK, values["log_likelihood"], -np.inf)
            sums = from_arrays(old.arrays(span))
            sums["first_likelihoods"] = Sample(positions, likelihoods)
            if "lost_scores" in sums:
                none, shape = np.zeros(0, int), sums["lost_scores"].mean[:-1].shape
                sums["lost_by_size"] = Groups(none, none, np.zeros((0, *shape)))
            renamed = span._replace(fingerprint=new.fingerprint(cell))
            new.write(renamed, encode_span(layout, renamed, to_arrays(sums)))
            old.discard([span])


def write_summary(study: Study, site: RunContext) -> None:
    """Merge each cell's accumulators, and summarise each record as a task."""
    folder, records, reference = (
        site.folder(study),
        site.read(study, "records"),
        site.read(study, "reference"),
    )
    if study.against_truth:
        runs = open_store(site.store(study, "replications"))
        site.write(study, "summary", summarise(runs, reference, costs=read_costs(folder)))
        return
    order, layout = _order(study, site, records, reference), layout_of(study, stored_layout(folder))
    files = AccumulatorFiles(folder, layout, order.fingerprints)
    if not all(map(files.covers, layout.cells())):
        replicate([order], site.session)
    stored = read_attributes(site.store(study, "replications"))
    labels = labels_of(study, records)
    labels.attrs |= {
        name: stored[name] for name in ("layout", "complete", "stream_versions") if name in stored
    }

    losses = site.read(study, "losses") if examines_losses(study) else None

    class Tasks(Sequence[PureTask]):
        """Made when they are sent, so that the driver holds few records' accumulators at a time."""

        def __len__(self) -> int:
            return study.n_records

        def __getitem__(self, record: Any) -> Any:
            cells = {
                (layout.filter_name(cell), cell.n_particles): files.merged(cell, merge_arrays)
                for cell in layout.cells(record)
            }
            own = None if losses is None else losses.isel(record=[record])
            arguments = (labels.isel(record=[record]), reference.isel(record=[record]), record, cells, own)
            return PureTask(str(record), summarise_arrays, arguments)

    is_brief = layout.total <= _BRIEF_CELLS * layout.replications
    summaries = list(site.session.run("summary", Tasks(), is_brief))
    site.write(study, "summary", join_records(summaries, read_costs(folder)))
    files.drop_redundant()
