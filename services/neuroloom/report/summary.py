"""The report's opening: what the run is, what to beware of, and how far each stage came."""

from __future__ import annotations

from neuroloom.core.frames import as_xyz
from neuroloom.quality.verdict import quality_of
from neuroloom.report.reading import Facts, Reader
from neuroloom.store.edit_log import count_until
from neuroloom.store.run import COUNTED
from neuroloom.store.warnings import warnings_of

_MOST_WARNINGS = 40
_MADE_EDITS = "FROM edits WHERE kind NOT IN ('refusal', 'join') LIMIT 1"


def summary_facts(reader: Reader) -> Facts:
    run = reader.run
    warnings, frame = warnings_of(run), run.frame
    entries = run.edits.entries()
    applied = count_until(entries, run.manifest.edits)
    return {
        "size": as_xyz(frame.box.shape),
        "voxel_size": as_xyz(frame.voxel_nm),
        "volume_um3": frame.box.voxels * frame.voxel_nm3 / 1e9,
        "counts": {table: reader.count(table) for table in COUNTED if reader.has(table)},
        "quality": quality_of(run),
        "warnings": warnings[:_MOST_WARNINGS],
        "further_warnings": len(warnings[_MOST_WARNINGS:]),
        "unfinished": [stage for stage in run.manifest.stages if not run.is_done(stage)],
        "edit_id": entries[applied - 1].edit_id if applied else None,
        "is_edited": bool(reader.rows(_MADE_EDITS, "edits")),
    }


def stage_facts(reader: Reader) -> Facts:
    return {"voxels": 0 if reader.run.manifest.imported else reader.run.frame.box.voxels}
