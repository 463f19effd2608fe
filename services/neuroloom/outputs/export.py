"""`neuroloom export`: a run's volumes and tables in other tools' formats."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.connectome.graphs import GRAPH_WRITERS
from neuroloom.core.boxes import BlockGrid, Box
from neuroloom.core.errors import InputError, first_line
from neuroloom.core.progress import Meter, OnProgress
from neuroloom.io.swc import swc_text
from neuroloom.io.writers import TABLE_WRITERS, VOLUME_WRITERS
from neuroloom.locations.paths import (
    AnyPath,
    Location,
    as_path,
    check_writable,
    for_each,
    is_within,
    remove,
    scratch_beside,
)
from neuroloom.store.edit_log import EDITS
from neuroloom.store.edit_state import EditState, state_of
from neuroloom.store.edited_volumes import read_segments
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
    if after_edit is not None and layer != SEGMENTATION:
        raise InputError(f"--after-edit is for the segmentation, not {layer}. Leave it out.")
    if re.fullmatch(r"\d{1,20}", layer, re.ASCII):
        _export_cell(opened, int(layer), path, overwrite)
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
    opened.require(stage if after_edit is None else "segment")
    if is_table and not opened.has(layer):
        raise InputError(f"{opened.root} has no table {layer}: its input gives none.")
    if layer == TISSUE and not opened.files.exists(f"{TISSUE}/info"):
        raise InputError(f"{opened.root} has no tissue classes. See segment.tissue_models.")
    if layer == DAMAGE and opened.manifest.aligned:
        raise InputError(f"{opened.root} was run with --aligned, so no damage was looked for.")
    with writing_whole(opened, path, overwrite) as partial:
        if suffix in GRAPH_WRITERS:
            GRAPH_WRITERS[suffix](partial, opened)
        elif is_table:
            TABLE_WRITERS[suffix](partial, _rows_of(opened, layer))
        else:
            _write_layer(opened, layer, after_edit, partial, progress)
        if after_edit is None and stage not in ("align", "segment"):
            opened.check_unedited_since_opened()
    return path


def _export_cell(run: Run, cell_id: int, path: AnyPath, overwrite: bool) -> None:
    """Writes a file like those in `cells/`, which a large run lacks."""
    if (suffix := path.suffix.lower()) not in (".swc", ".ply"):
        raise InputError(f"{path}: a cell cannot be written so. End it in .swc or .ply.")
    run.require("morphology")
    if not run.tables.exists("neurons"):
        raise InputError(f"{run.root} has no shapes of cells: its input gives none.")
    with run.reading():
        neuron = read_neuron(run, cell_id)
    if suffix == ".ply" and not len(neuron.faces):
        raise InputError(f"Cell {cell_id} came from a skeleton, and has no mesh. Write a .swc.")
    with writing_whole(run, path, overwrite) as partial:
        partial.write_bytes(
            ply_of(neuron.mesh()) if suffix == ".ply" else swc_text(neuron).encode()
        )
        run.check_unedited_since_opened()


def _rows_of(run: Run, table: str) -> pa.RecordBatchReader:
    """A part at a time. Parts from an earlier release may lack a column."""
    with run.reading():
        batches = run.tables.batches(table, 2**17)
        if (first := next(batches, None)) is None:
            return run.tables.read(table).to_reader()

    def conforming() -> Iterator[pa.RecordBatch]:
        with run.reading():
            for batch in chain([first], batches):
                own = dict(zip(batch.schema.names, batch.columns, strict=True))
                values = [own.get(name, pa.nulls(len(batch))) for name in first.schema.names]
                yield pa.record_batch(values, schema=first.schema)

    return pa.RecordBatchReader.from_batches(first.schema, conforming())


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
        raise InputError(
            f"{path} could not be written ({first_line(error)}). Check the space on its disk."
        ) from error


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
) -> None:
    with run.reading():
        history = None if after_edit is None else state_of(run, after_edit)
        volume = run.volume(SUPERVOXELS if history else layer)
        dtype = _stored_type(run, layer, path, history)

    def read(box: Box) -> NDArray[Any]:
        return read_segments(run, history, box) if history else volume.read(box)

    write_volume(run, read, dtype, path, layer, progress)


def write_volume(
    run: Run,
    read: Callable[[Box], NDArray[Any]],
    dtype: np.dtype[Any],
    path: Path,
    name: str,
    progress: OnProgress,
) -> None:
    def pieces(grid: BlockGrid) -> Iterator[tuple[tuple[slice, ...], NDArray[Any]]]:
        meter = Meter("export", name, len(grid), progress)
        meter.report(0)
        for done, box in enumerate(grid, start=1):
            with run.reading():
                values = read(box).astype(dtype, copy=False)
            meter.report(done)
            yield box.slices(grid.box), values

    VOLUME_WRITERS[path.suffix.lower()](path, run.frame, dtype, pieces)


def _stored_type(run: Run, layer: str, path: Path, history: EditState | None) -> np.dtype[Any]:
    """Few TIFF readers take 64-bit ids, so those that fit are written in 32."""
    if layer == SEGMENTATION and path.suffix.lower() in (".tif", ".tiff"):
        if history:
            largest = history.largest_id
        else:
            query = "SELECT coalesce(max(segment_id), 0) FROM segments"
            largest = run.tables.query(query, ["segments"])[0][0].as_py()
        if largest < 2**32:
            return np.dtype(np.uint32)
    return run.volume(SUPERVOXELS if history else layer).dtype
