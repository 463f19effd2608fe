"""`neuroloom export`: a run's volumes and tables in other tools' formats."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neuroloom.connectome.graphs import GRAPH_WRITERS
from neuroloom.core.boxes import BlockGrid, Box
from neuroloom.core.edits import EDIT_ID_KEY
from neuroloom.core.errors import InputError, first_line
from neuroloom.core.progress import Meter, OnProgress, Progress
from neuroloom.io.swc import swc_text
from neuroloom.io.writers import TABLE_WRITERS, VOLUME_WRITERS, Noted
from neuroloom.locations.paths import (
    AnyPath,
    Location,
    as_path,
    check_writable,
    for_each,
    is_within,
    remove,
    scratch_beside,
    write_whole,
)
from neuroloom.outputs.exported_rows import exported_rows
from neuroloom.outputs.live.gap import Gap
from neuroloom.outputs.live.reflection import (
    Reflected,
    live_tables_of,
    stored_edit_id,
    stored_in_state,
)
from neuroloom.outputs.live.tables import LiveTables
from neuroloom.outputs.live.wiring import wiring_of
from neuroloom.store.edit_log import EDITS
from neuroloom.store.edited_volumes import read_segments, read_supervoxels
from neuroloom.store.neurons import read_neuron
from neuroloom.store.run import (
    DAMAGE,
    IMAGE,
    MANIFEST,
    OWNED,
    SEGMENTATION,
    SUPERVOXELS,
    TISSUE,
    Run,
)
from neuroloom.store.schemas import STAGE_OF_TABLE
from neuroloom.store.shapes import ply_of

_STAGE_OF_VOLUME = {
    IMAGE: "align",
    DAMAGE: "align",
    TISSUE: "segment",
    SUPERVOXELS: "segment",
    SEGMENTATION: "agglomerate",
}


def export_layer(
    run: Location,
    layer: str,
    file: Location,
    overwrite: bool,
    after_edit: int | None,
    progress: OnProgress,
) -> AnyPath:
    """Writes a volume, a table or a cell in the format of the file's suffix."""
    opened, path = Run.open(run), as_path(file)
    if after_edit is not None and layer in (IMAGE, DAMAGE, TISSUE):
        raise InputError(f"Edits do not change {layer}. Leave --after-edit out.")
    if re.fullmatch(r"\d{1,20}", layer, re.ASCII):
        _export_cell(opened, int(layer), path, overwrite, after_edit, progress)
        return path
    suffix = path.suffix.lower()
    # `supervoxels` is both a volume and a table.
    is_table = layer in STAGE_OF_TABLE and (
        layer not in _STAGE_OF_VOLUME or suffix in TABLE_WRITERS
    )
    suffixes: Mapping[str, Any]
    stages, suffixes = (
        (STAGE_OF_TABLE, TABLE_WRITERS) if is_table else (_STAGE_OF_VOLUME, VOLUME_WRITERS)
    )
    if layer == "connections":
        suffixes = TABLE_WRITERS | GRAPH_WRITERS
    if layer not in stages:
        layers = ", ".join(_STAGE_OF_VOLUME | STAGE_OF_TABLE)
        raise InputError(f"There is no layer '{layer}'. Use one of: {layers}, or a cell's id.")
    if suffix not in suffixes:
        raise InputError(f"{path}: {layer} cannot be written so. End it in {', '.join(suffixes)}.")
    stage = opened.stage_of(layer) if is_table else stages[layer]
    _require_stored(opened, "segment" if after_edit is not None and not is_table else stage)
    if is_table and not opened.has(layer):
        raise InputError(f"{opened.root} has no table {layer}: its input gives none.")
    if layer == TISSUE and not opened.files.is_file(f"{TISSUE}/info"):
        raise InputError(f"{opened.root} has no tissue classes. See segment.tissue_models.")
    if layer == DAMAGE and opened.manifest.aligned:
        raise InputError(f"{opened.root} was run with --aligned, so no damage was looked for.")
    with writing_whole(opened, path, overwrite) as partial:
        if suffix in GRAPH_WRITERS:
            with opened.reading(), wiring_of(opened, after_edit) as wiring:
                GRAPH_WRITERS[suffix](partial, wiring)
            reflected = Reflected(wiring.edit_id, wiring.notes)
        elif is_table:
            with exported_rows(opened, layer, after_edit) as (rows, reflected):
                TABLE_WRITERS[suffix](partial, rows)
        else:
            reflected = _write_layer(opened, layer, after_edit, partial, progress)
        # A file from an earlier export must not seem to belong to this one.
        _record_beside(path).unlink(missing_ok=True)
    _record(path, reflected, progress)
    return path


def _require_stored(run: Run, stage: str) -> None:
    if not run.is_stored(stage):
        run.require(stage)


def _record_beside(path: AnyPath) -> AnyPath:
    return path.parent / f"{path.name}.neuroloom.json"


def _record(path: AnyPath, reflected: Reflected, progress: OnProgress) -> None:
    """Says which edit a file reflects, and stores that beside a file that has no metadata."""
    if path.suffix.lower() in (".csv", ".npy"):
        content = {EDIT_ID_KEY: reflected.edit_id} | reflected.noted
        try:
            write_whole(_record_beside(path), json.dumps(content).encode() + b"\n")
        except OSError as error:
            raise _not_written(_record_beside(path), error) from error
    edit = f"after edit {reflected.edit_id}" if reflected.edit_id else "before any edit"
    note = " ".join([f"{path.name} is the state {edit}.", *reflected.notes])
    progress(Progress("export", path.name, 0, 0, note=note))


def _export_cell(
    run: Run,
    cell_id: int,
    path: AnyPath,
    overwrite: bool,
    after_edit: int | None,
    progress: OnProgress,
) -> None:
    """Writes a file like those in `cells/`, which a large run lacks."""
    if (suffix := path.suffix.lower()) not in (".swc", ".ply"):
        raise InputError(f"{path}: a cell cannot be written so. End it in .swc or .ply.")
    _require_stored(run, "morphology")
    if not run.tables.exists("neurons"):
        raise InputError(f"{run.root} has no shapes of cells: its input gives none.")
    with run.reading(), stored_in_state(run, "cells", after_edit) as edit_id:
        neuron = read_neuron(run, cell_id)
    if suffix == ".ply" and not len(neuron.faces):
        raise InputError(f"Cell {cell_id} came from a skeleton, and has no mesh. Write a .swc.")
    comment = f"{EDIT_ID_KEY} {edit_id}\n"
    if suffix == ".ply":
        content = ply_of(neuron.mesh()).replace(b"element", f"comment {comment}element".encode(), 1)
    else:
        content = swc_text(neuron).replace("\n", f"\n# {comment}", 1).encode()
    with writing_whole(run, path, overwrite) as partial:
        partial.write_bytes(content)
    _record(path, Reflected(edit_id), progress)


@contextmanager
def writing_whole(run: Run, path: AnyPath, overwrite: bool) -> Iterator[Path]:
    """A local path to write to, which takes the place of `path` once it is whole."""
    _check_spares_the_run(run, path)
    check_writable(path, overwrite)
    try:
        with scratch_beside(path, ".export-") as folder:
            yield (partial := Path(folder, path.name))
            _put_in_place(partial, path)
    except (OSError, ValueError) as error:
        raise _not_written(path, error) from error


def _not_written(path: AnyPath, error: Exception) -> InputError:
    return InputError(
        f"{path} could not be written ({first_line(error)}). Check the space on its disk."
    )


def _put_in_place(partial: Path, path: AnyPath) -> None:
    if isinstance(path, Path):
        if path.is_dir() or (path.exists() and partial.is_dir()):
            os.replace(path, partial.with_name("replaced"))
        os.replace(partial, path)
    elif partial.is_file():
        path.write_bytes(partial)
    else:
        # A bucket cannot swap folders. The header goes first and comes last, so that a
        # half-written volume does not open, where it would read as partly blank.
        headers = [name for name in (".zarray", "attributes.json") if (partial / name).exists()]
        names = {str(file.relative_to(partial)) for file in partial.rglob("*") if file.is_file()}
        for name in headers:
            (path / name).unlink(missing_ok=True)
        remove(path)
        for batch in (names - set(headers), headers):
            for_each(path, lambda name: (path / name).write_bytes(partial / name), batch)


def _check_spares_the_run(run: Run, path: AnyPath) -> None:
    inputs = [as_path(used.path) for used in (run.manifest.source, run.manifest.labels) if used]
    inputs += map(as_path, run.manifest.imported.paths if run.manifest.imported else [])
    holds_input = any(is_within(used, path) for used in (*inputs, run.root))
    if holds_input or any(is_within(path, run.root / name) for name in (*OWNED, MANIFEST, EDITS)):
        raise InputError(f"{path} is the run's own input or output. Choose another name.")


def _write_layer(
    run: Run, layer: str, after_edit: int | None, path: Path, progress: OnProgress
) -> Reflected:
    with run.reading():
        live = live_tables_of(run, after_edit)
        dtype = _stored_type(run, layer, path, live)

    def read(box: Box) -> NDArray[Any]:
        if live and layer == SEGMENTATION:
            return _segments_in(live, box)
        if live and layer == SUPERVOXELS:
            return read_supervoxels(run, live.state, box)
        return run.volume(layer).read(box)

    edit_id = live.state.edit_id if live else stored_edit_id(run)
    write_volume(run, read, dtype, path, layer, progress, [(EDIT_ID_KEY, edit_id)])
    return Reflected(edit_id)


def _segments_in(live: LiveTables, box: Box) -> NDArray[Any]:
    """The stored volume needs no lookups, but edits may be applied to it at any moment."""
    run = Run.open(live.run.root)
    if run.is_done("agglomerate") and run.manifest.settled_edits == live.state.token:
        values = live.run.volume(SEGMENTATION).read(box)
        if Gap(live.state, run).is_empty:
            return values
    return read_segments(live.run, live.state, box)


def write_volume(
    run: Run,
    read: Callable[[Box], NDArray[Any]],
    dtype: np.dtype[Any],
    path: Path,
    name: str,
    progress: OnProgress,
    noted: Noted = (),
) -> None:
    def pieces(grid: BlockGrid) -> Iterator[tuple[tuple[slice, ...], NDArray[Any]]]:
        meter = Meter("export", name, len(grid), progress)
        meter.report(0)
        for done, box in enumerate(grid, start=1):
            with run.reading():
                values = read(box).astype(dtype, copy=False)
            meter.report(done)
            yield box.slices(grid.box), values

    VOLUME_WRITERS[path.suffix.lower()](path, run.frame, dtype, pieces, noted)


def _stored_type(run: Run, layer: str, path: Path, live: LiveTables | None) -> np.dtype[Any]:
    """Few TIFF readers take 64-bit ids, so those that fit are written in 32."""
    if layer == SEGMENTATION and path.suffix.lower() in (".tif", ".tiff"):
        if live:
            largest = live.state.largest_id
        else:
            query = "SELECT coalesce(max(segment_id), 0) FROM segments"
            largest = run.tables.query(query, ["segments"])[0][0].as_py()
        if largest < 2**32:
            return np.dtype(np.uint32)
    return run.volume(SUPERVOXELS if live and layer == SEGMENTATION else layer).dtype
