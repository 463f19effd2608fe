"""Rebuilds the base segmentation of a format 1 run from images whose `work/` is gone."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import fastremap
import numpy as np
from numpy.typing import NDArray

from neuroloom.agglomerator.segment_lut import add_to_digest, edited
from neuroloom.agglomerator.stages import RegionGraph, alike_affinities
from neuroloom.core.boxes import Box
from neuroloom.core.errors import InputError
from neuroloom.core.progress import Meter, OnProgress
from neuroloom.neurons.trees import parts_of
from neuroloom.store.base_segmentation import BaseSegmentation, listed_automatic_edits
from neuroloom.store.edit_log import EDITS, Entry
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.tables import columns


def rebuild_base(old: Run, progress: OnProgress) -> None:
    """Writes the base where format 1 kept it. The file with its digest is the last."""
    tables = old.tables
    for name in ("supervoxels", "merges", "edits"):
        if not tables.exists(name):
            raise cannot_be_rebuilt(old, f"{tables.path(name)} is gone too")
    old.files.delete(BaseSegmentation.path_in(old))
    origins = _origins_of_moved(old, old.edits.entries())
    digest, largest = hashlib.sha256(), 0
    for part in range(old.files.count(tables.path("supervoxels"))):
        rows = edited(columns(tables.read("supervoxels", part)), origins)
        tables.write("unedited", rows, part)
        add_to_digest(digest, rows)
        largest = max(largest, int(rows["segment_id"].max(initial=0)))
    if old.edits.base_digest() not in (None, digest.hexdigest()):
        raise cannot_be_rebuilt(old, "its tables do not give the segmentation of its edits")
    _rebuild_graph(old, progress)
    automatic = listed_automatic_edits(old)
    if len(automatic) and not tables.exists("refusals"):
        unknown = np.zeros(len(automatic), np.uint64)  # the table edits names no supervoxels
        pairs = {"supervoxel_a": unknown, "supervoxel_b": unknown}
        names = ["x_nm", "y_nm", "z_nm", "author", "edit_id", "kind"]
        tables.write("refusals", pairs | {name: automatic[name] for name in names})
    base = BaseSegmentation(
        digest=digest.hexdigest(), largest_id=largest, automatic_edits=len(automatic)
    )
    old.files.write(BaseSegmentation.path_in(old), base.model_dump_json())


def cannot_be_rebuilt(run: Run, reason: str) -> InputError:
    return InputError(
        f"Files that edits need are gone from {run.root / 'work'}, and {reason}. Nothing was "
        f"changed. Restore them, or move {run.root / EDITS} away and repeat the run."
    )


def _origins_of_moved(old: Run, entries: Sequence[Entry]) -> dict[int, int]:
    """Returns the base segment of each supervoxel that an edit has moved."""
    moved = {i for entry in entries for ids in entry.moves.values() for i in ids}
    if old.manifest.labels or not moved:
        return {supervoxel: supervoxel for supervoxel in moved}
    first_sizes: dict[int, int] = {}
    for entry in entries:
        first_sizes = {segment: sizes[0] for segment, sizes in entry.voxels.items()} | first_sizes
    segments = np.fromiter(first_sizes, np.uint64)
    found = old.tables.rows_with("supervoxels", "segment_id", segments).sort_by("supervoxel_id")
    rows = columns(found)
    ids = rows["supervoxel_id"]
    merges = old.tables.rows_with("merges", "supervoxel_a", ids)
    ends = np.column_stack([merges["supervoxel_a"], merges["supervoxel_b"]])
    regions = parts_of(len(ids), np.searchsorted(ids, ends[np.isin(ends, ids).all(axis=1)]))
    stayed = ~np.isin(ids, np.fromiter(moved, np.uint64))
    origin = dict(zip(regions[stayed].tolist(), rows["segment_id"][stayed].tolist(), strict=True))
    # A region that has moved whole is known by the size that its first edit recorded.
    free = sorted(first_sizes.keys() - set(origin.values()))
    for region, size in enumerate(np.bincount(regions, rows["voxels"]).tolist()):
        if region not in origin and (fits := [s for s in free if first_sizes[s] == size]):
            origin[region] = fits[0]
            free.remove(fits[0])
    pairs = zip(ids[~stayed].tolist(), regions[~stayed].tolist(), strict=True)
    return {supervoxel: origin.get(region, 0) for supervoxel, region in pairs}


class _GraphByArea(RegionGraph):
    def affinities_in(self, box: Box) -> NDArray[np.uint8]:
        return alike_affinities(box)


def _rebuild_graph(old: Run, progress: OnProgress) -> None:
    meter = Meter(old.edited_stage, "region-graph", len(old.grid), progress)
    for index, box in enumerate(old.grid):
        if not old.tables.exists("sizes", index):
            ids, voxels = fastremap.unique(old.volume(SUPERVOXELS).read(box), return_counts=True)
            sizes = {"supervoxel_id": ids[ids > 0], "voxels": voxels[ids > 0].astype(np.int64)}
            old.tables.write("sizes", sizes | {"block": np.full((ids > 0).sum(), index)}, index)
        has_graph = old.tables.exists("nodes", index) and old.tables.exists("edges", index)
        if not has_graph and not old.manifest.labels:
            _GraphByArea(old).run_block(index, box)
        meter.report(index + 1)
