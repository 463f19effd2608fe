"""Synapses, edits and suggestions as Neuroglancer's precomputed points, made on request."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from neuroloom.core.arrays import possible_ids
from neuroloom.io.precomputed_points import encode_list, encode_singly
from neuroloom.store.edit_log import REJECT
from neuroloom.viewer.caches import Cache
from neuroloom.viewer.moments import Moment
from neuroloom.viewer.stored import MOST_POINTS
from neuroloom.viewer.suggestions import open_suggestions

KINDS = {
    "synapses": ("unchecked", "accepted"),
    "edits": ("merge", "split", "mark", "refusal", "join"),
    "suggestions": ("merge", "split"),
}
_PARTNERS = ("pre_id", "post_id")
_CACHE_BYTES = 2**27


class _Points(NamedTuple):
    ids: NDArray[np.uint64]
    points_nm: NDArray[np.float64]
    kinds: NDArray[np.int64]

    def encoded(self, rows: NDArray[np.intp]) -> NDArray[np.void]:
        records = np.empty(len(rows), [("point", "<f4", 3), ("kind", "<u4")])
        records["point"], records["kind"] = self.points_nm[rows], self.kinds[rows]
        return records


def info(moment: Moment, table: str) -> dict[str, Any]:
    (low, high), partners = moment.stored.bounds_nm, _PARTNERS if table == "synapses" else ()
    kinds = {"enum_values": list(range(len(KINDS[table]))), "enum_labels": KINDS[table]}
    whole = {"grid_shape": [1, 1, 1], "chunk_size": (high - low).tolist(), "limit": 1}
    return {
        "@type": "neuroglancer_annotations_v1",
        "annotation_type": "point",
        "dimensions": {axis: [1, "nm"] for axis in "xyz"},
        "lower_bound": low.tolist(),
        "upper_bound": high.tolist(),
        "properties": [{"id": "kind", "type": "uint32", **kinds}],
        "relationships": [{"id": column, "key": column} for column in partners],
        "by_id": {"key": "id"},
        "spatial": [] if partners else [{"key": "all", **whole}],
    }


class Dots:
    def __init__(self) -> None:
        self._synapses = Cache[tuple[Moment, int], pa.Table](
            _CACHE_BYTES, lambda rows: rows.nbytes + 2**20
        )

    def synapses_of(self, moment: Moment, cell: int) -> pa.Table:
        """Both layers of synapses and the list of partners ask for the same rows."""
        return self._synapses.get((moment, cell), lambda: moment.synapses_of([cell]))

    def encoded(self, moment: Moment, table: str, index: str, wanted: int) -> bytes | None:
        """Encodes all points, those of the cell `wanted`, or the one with the id `wanted`.

        `index` says which: it is "all", a column of partners, or "id".
        """
        if table == "synapses" and index == "id":
            return _one_synapse(moment, wanted)
        if table == "synapses" and index in _PARTNERS:
            rows = self.synapses_of(moment, wanted)
            points = _of_synapses(
                rows.filter(pc.equal(rows[index], pa.scalar(wanted, pa.uint64())))
            )
        elif table != "synapses" and index in ("all", "id"):
            points = _of_edits(moment) if table == "edits" else _of_suggestions(moment)
        else:
            return None
        drawn = np.flatnonzero(np.isfinite(points.points_nm).all(axis=1))
        if index == "id":
            drawn = drawn[points.ids[drawn] == wanted]
            return encode_singly(points.encoded(drawn[:1]), [])[1] if len(drawn) else None
        if len(drawn) > MOST_POINTS:
            drawn = drawn[np.linspace(0, len(drawn) - 1, MOST_POINTS).astype(int)]
        return encode_list(points.encoded(drawn), points.ids[drawn])


def _places(rows: pa.Table) -> NDArray[np.float64]:
    return np.column_stack([rows[f"{axis}_nm"].cast(pa.float64()).to_numpy() for axis in "xyz"])


def _of_synapses(rows: pa.Table) -> _Points:
    is_accepted = np.zeros(len(rows), np.int64)
    if "accepted" in rows.column_names:  # an older run has no marks
        is_accepted += rows["accepted"].fill_null(False).to_numpy()
    return _Points(rows["synapse_id"].to_numpy(), _places(rows), is_accepted)


def _one_synapse(moment: Moment, synapse_id: int) -> bytes | None:
    if moment.latest:
        row = moment.tables.synapse(synapse_id)
    else:
        rows = moment.run.tables.rows_with("synapses", "synapse_id", possible_ids([synapse_id]))
        row = next(iter(rows.to_pylist()), None)
    if row is None or row["x_nm"] is None:
        return None
    point = [row["x_nm"], row["y_nm"], row["z_nm"]]
    points = _listed([(synapse_id, point, int(bool(row.get("accepted"))))])
    related = [
        (np.array([row[side] or 0], np.uint64), np.array([row[side] is not None]))
        for side in _PARTNERS
    ]
    return encode_singly(points.encoded(np.arange(1)), related)[1]


def _listed(rows: Sequence[tuple[int, Sequence[float], int]]) -> _Points:
    return _Points(
        np.array([row[0] for row in rows], np.uint64),
        np.array([row[1] for row in rows], np.float64).reshape(-1, 3),
        np.array([row[2] for row in rows], np.int64),
    )


def _of_suggestions(moment: Moment) -> _Points:
    kinds, rows = KINDS["suggestions"], open_suggestions(moment)
    return _listed([(int(row["id"]), row["point_nm"], kinds.index(row["kind"])) for row in rows])


def _of_edits(moment: Moment) -> _Points:
    """Of marks, only rejections are drawn. Others would hide their synapse or branch."""
    kinds, entries = KINDS["edits"], moment.state.entries[-MOST_POINTS:] if moment.latest else []
    manual = _listed(
        [
            (entry.edit_id, entry.point_nm, kinds.index(entry.kind))
            for entry in entries
            if entry.point_nm and entry.kind != "undo" and entry.mark in (None, REJECT)
        ]
    )
    rows = moment.stored.automatic_edits
    numbers = pc.index_in(rows["kind"], pa.array(kinds)).fill_null(0).to_numpy()
    automatic = _Points(rows["edit_id"].to_numpy().astype(np.uint64), _places(rows), numbers)
    ids, points, numbers = _Points._make(map(np.concatenate, zip(manual, automatic, strict=True)))
    undone = [entry.undoes for entry in entries if entry.undoes]
    is_in_force = (ids <= moment.edit_id) & ~np.isin(ids, undone)
    return _Points(ids[is_in_force], points[is_in_force], numbers[is_in_force])
