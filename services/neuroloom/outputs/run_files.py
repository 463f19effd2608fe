"""A cell's mesh and skeleton, and the report, as the contents of files."""

from __future__ import annotations

import operator

from neuroloom.core.edits import EDIT_ID_KEY
from neuroloom.core.errors import InputError, NotReadyError
from neuroloom.core.results import RunFile
from neuroloom.io.swc import swc_text
from neuroloom.locations.paths import Location
from neuroloom.neurons.neuron import Neuron
from neuroloom.outputs.layers import require_stored
from neuroloom.outputs.live.gap import Gap
from neuroloom.outputs.live.reflection import live_tables_of, stored_edit_id
from neuroloom.report.lag import with_notice
from neuroloom.store.neurons import read_neuron
from neuroloom.store.run import REPORT, Run
from neuroloom.store.shapes import ply_of


def require_shapes(run: Run) -> None:
    require_stored(run, "morphology")
    if not run.tables.exists("neurons"):
        raise InputError(f"{run.root} has no shapes of cells: its input gives none.")


def cell_file(neuron: Neuron, suffix: str, edit_id: int) -> bytes:
    """Returns a `.ply` or `.swc` file, with the edit that it reflects in a comment."""
    comment = f"{EDIT_ID_KEY} {edit_id}\n"
    if suffix == ".swc":
        return swc_text(neuron).replace("\n", f"\n# {comment}", 1).encode()
    if not len(neuron.faces):
        raise InputError(
            f"Cell {neuron.cell_id} came from a skeleton, and has no mesh. Write a .swc."
        )
    return ply_of(neuron.mesh()).replace(b"element", f"comment {comment}element".encode(), 1)


def read_cell(run: Location, cell_id: int, suffix: str) -> RunFile:
    """Refuses a cell that an unapplied edit has changed. The others can be read meanwhile."""
    opened, cell_id = Run.open(run), operator.index(cell_id)
    require_shapes(opened)
    with opened.reading():
        live = live_tables_of(opened, None)
        try:
            neuron = read_neuron(opened, cell_id)
        finally:
            # Also if the read failed: a cell that a split has just made is not stored yet.
            gap = Gap(live.state, opened) if live else None
            if gap and not gap.is_empty:
                _refuse_if_changed(gap, cell_id, suffix)
        edit_id, note = gap.settled_id if gap else stored_edit_id(opened), None
    if gap and not gap.is_empty:
        note = (
            f"Cell {cell_id} is stored as after edit {edit_id}. The later edits, up to "
            f"{gap.last_id}, are not applied yet. They leave its voxels as they are."
        )
    return RunFile(f"{cell_id}{suffix}", cell_file(neuron, suffix, edit_id), edit_id, note)


def _refuse_if_changed(gap: Gap, cell_id: int, suffix: str) -> None:
    # A skeleton names its compartments, which also follow the marks on branches and synapses.
    if cell_id in (gap.rewired_cells if suffix == ".swc" else gap.changed_cells):
        raise NotReadyError(
            f"An edit after edit {gap.first_id} has changed cell {cell_id}, and is not applied "
            "yet. Apply the edits, or wait until they are applied, and ask again."
        )


def read_report(run: Location) -> RunFile:
    opened = Run.open(run)
    with opened.reading():
        try:
            page = opened.files.read(REPORT)
        except FileNotFoundError:
            raise NotReadyError(
                f"{opened.root} has no report yet. It is written when the run has finished."
            ) from None
        edit_id = opened.settled_edit_id()
        if not opened.has_new_edits():
            return RunFile(REPORT, page, edit_id)
        return RunFile(REPORT, with_notice(page, opened), edit_id, f"The report is {opened.lag()}.")
