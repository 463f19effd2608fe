"""Edits of imported cells. Each switches one edge of a file's skeleton off or on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from neuroloom.core.edits import Point, shown
from neuroloom.core.errors import InapplicableEditError
from neuroloom.importers.splits import cuts_in_force
from neuroloom.morphology.rules.somata import weakest_link
from neuroloom.neurons import trees
from neuroloom.neurons.cuts import Suggestion
from neuroloom.store.base_segmentation import BaseSegmentation, automatic_edits, to_undo
from neuroloom.store.edit_log import Entry
from neuroloom.store.neurons import nearest_node
from neuroloom.store.run import Run


class SkeletonEditor:
    def __init__(self, run: Run, author: str) -> None:
        self._run, self.author, self._base = run, author, BaseSegmentation.of(run)
        self.entries: Sequence[Entry] = run.edits.entries()
        self._base.check(run, self.entries)

    def merge(self, first: int | Point, second: int | Point) -> Entry:
        raise InapplicableEditError(
            f"{self._run.root} holds cells from files, which can be cut but not merged. To take a "
            "cut back, use `neuroloom edit RUN undo ID`."
        )

    def split(self, first: Sequence[Point], second: Sequence[Point]) -> Entry:
        if not (first and second):
            raise InapplicableEditError("A split needs at least one point on each side.")
        found = [nearest_node(self._run, point) for point in (*first, *second)]
        if len(cells := {neuron.cell_id for neuron, _ in found}) > 1:
            listed = ", ".join(map(str, sorted(cells)))
            raise InapplicableEditError(
                f"The points lie in the cells {listed}. Put them all in one."
            )
        neuron, nodes = found[0][0], [node for _, node in found]
        ones, others = nodes[: len(first)], nodes[len(first) :]
        paths = [trees.path_between(neuron.nodes["parent"], a, b) for a in ones for b in others]
        shared = [node for node in paths[0] if all(node in path for path in paths)]
        if len(shared) < 2:
            raise InapplicableEditError(
                "No one cut parts those points. Move them apart, or give fewer."
            )
        return self.accept(Suggestion(neuron, weakest_link(neuron, shared).node))

    def accept(self, suggestion: Suggestion) -> Entry:
        if suggestion.other:
            return self.merge(0, 0)
        nodes, query = (
            suggestion.neuron.nodes,
            "FROM numbered WHERE list_contains(ids, $id::UBIGINT)",
        )
        (file,) = self._run.tables.query(
            query, ["numbered"], id=suggestion.neuron.cell_id
        ).to_pylist()
        edge = (
            file["number"],
            int(nodes["origin"][[suggestion.node, nodes["parent"][suggestion.node]]].max()),
        )
        if edge in cuts_in_force(self._run, self.entries):
            raise InapplicableEditError(
                f"The cut at {shown(suggestion.point_nm)} nm is made already."
            )
        return self._entry(
            kind="split",
            cut=[edge],
            point_nm=suggestion.point_nm,
            blocks=[file["batch"]],
            cell_id=suggestion.neuron.cell_id,
            cable_nm=suggestion.cable_nm,
            synapses=suggestion.synapses,
        )

    def undo(self, edit_id: int | None) -> Entry:
        automatic = self._base.automatic_edits
        edit_id, _ = to_undo(self._run, self.entries, automatic, edit_id, self.author)
        if edit_id <= automatic:
            row = automatic_edits(self._run)[edit_id - 1]
            fields = {"joined": [(row["number"], row["node"])], "blocks": [row["batch"]]}
            return self._entry(
                kind="undo",
                undoes=edit_id,
                point_nm=(row["x_nm"], row["y_nm"], row["z_nm"]),
                **fields,
            )
        target = self.entries[edit_id - automatic - 1]
        return self._entry(
            kind="undo",
            undoes=edit_id,
            joined=target.cut,
            point_nm=target.point_nm,
            blocks=target.blocks,
        )

    def _entry(self, **fields: Any) -> Entry:
        edit_id = self._base.automatic_edits + len(self.entries) + 1
        return Entry(edit_id=edit_id, author=self.author, base_digest=self._base.digest, **fields)
