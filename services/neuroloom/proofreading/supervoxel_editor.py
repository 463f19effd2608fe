"""Merge, split and undo: each works out the entry that it would add to the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from neuroloom.core.arrays import IdArray
from neuroloom.core.edits import Point, shown
from neuroloom.core.errors import InapplicableEditError
from neuroloom.core.frames import inside
from neuroloom.neurons.cuts import Suggestion
from neuroloom.neurons.neuron import Neuron
from neuroloom.neurons.trees import parts_of
from neuroloom.proofreading.contacts import best_contact, middle_of
from neuroloom.proofreading.dividing import divide
from neuroloom.proofreading.min_cut import cut_at_merges, local_cut
from neuroloom.proofreading.regrouping import blocks_of, changes, components, segment_ids
from neuroloom.proofreading.segment_graph import Members, SegmentGraph, as_ids, pair_of
from neuroloom.store.base_segmentation import to_undo
from neuroloom.store.divisions import Division
from neuroloom.store.edit_log import Entry, Pair
from neuroloom.store.edit_state import EditState, lost_automatic_edits
from neuroloom.store.edited_volumes import base_segments, read_supervoxels, supervoxels_at

_NODES_AT_A_CUT = 9
_NEAR_CUT_NM = 1000


class SupervoxelEditor:
    """Edits segments by changing their graph of supervoxels.

    Points are x, y, z in nm, in the frame of `image/`.
    """

    def __init__(self, state: EditState, author: str) -> None:
        self.state, self._run, self.author = state, state.run, author
        self.entries = state.entries

    def merge(self, first: int | Point, second: int | Point) -> Entry:
        anchors = [self._anchor(first), self._anchor(second)]
        if len(segments := self._segments_at(anchors)) == 1:
            raise InapplicableEditError(
                f"Both are segment {segments[0]} already. Nothing was changed."
            )
        members = Members.of(self.state, segments)
        sides = [[] if isinstance(target, int) else [target] for target in (first, second)]
        points = [*sides[0], *sides[1]]
        pair, place = pair_of(*anchors), points[0] if points else None
        if len(points) < 2:
            contact = best_contact(self.state, members)
            pair, place = contact or (pair, place or self._centre(anchors[1]))
        return self._merge(members, pair, point_nm=place, first_nm=sides[0], second_nm=sides[1])

    def _merge(self, members: Members, pair: Pair, **fields: Any) -> Entry:
        ends = members.segments[members.rows_of(pair)].tolist()
        sizes = {s: int(members.voxels[members.segments == s].sum()) for s in sorted(ends)}
        kept, retired = sorted(sizes, key=lambda segment: -sizes[segment])
        return self._entry(
            kind="merge",
            joined=[pair],
            merged={retired: kept},
            voxels={
                s: (size, sum(sizes.values()) if s == kept else 0) for s, size in sizes.items()
            },
            blocks=blocks_of(self.state, members.ids[members.segments == retired]),
            **fields,
        )

    def split(self, first: Sequence[Point], second: Sequence[Point]) -> Entry:
        if not (first and second):
            raise InapplicableEditError("A split needs at least one point on each side.")
        points = [list(first), list(second)]
        sides = [self._supervoxels_under(own) for own in points]
        graph = self._graph_of_one(np.concatenate(sides))
        divisions, place = list[Division](), None
        for supervoxel in np.intersect1d(sides[0], sides[1]).tolist():
            seeds = [
                [point for point, found in zip(own, side, strict=True) if found == supervoxel]
                for own, side in zip(points, sides, strict=True)
            ]
            division, place = divide(self.state, supervoxel, seeds, divisions)
            sides[1][sides[1] == supervoxel] = division.new_id
            divisions.append(division)
        entry = self._split_between(
            graph.divided(divisions) if divisions else graph, sides, divisions
        )
        place = place or entry.point_nm or first[0]
        given = {"point_nm": place, "first_nm": points[0], "second_nm": points[1]}
        return entry.model_copy(update=given)

    def accept(self, suggestion: Suggestion) -> Entry:
        """Makes a suggested merge or split.

        A split separates the supervoxels under the skeleton's nodes on the two sides of the cut.
        """
        neuron, node = suggestion.neuron, suggestion.node
        if suggestion.other:
            return self.merge(_nearest_inside(neuron, node), _nearest_inside(*suggestion.other))
        ids, is_below = neuron.nodes["supervoxel_id"], np.zeros(len(neuron.ends), bool)
        is_below[node : neuron.ends[node]] = True
        segments = np.zeros(len(ids), np.uint64)
        segments[ids > 0] = self._segments_of(ids[ids > 0])
        # Earlier cuts may have parted the cell, and a node may lie in its neighbour.
        segment = Counter(segments[is_below][:_NODES_AT_A_CUT].tolist()).most_common(1)[0][0]
        is_own = (segments == segment) & (ids != 0)
        below, rest = ids[is_below & is_own], ids[~is_below & is_own]
        if not (len(below) and len(rest)):
            raise InapplicableEditError(
                f"The cut at {shown(suggestion.point_nm)} nm is made already."
            )
        sides = [np.setdiff1d(below, rest), np.setdiff1d(rest, below)]
        if not all(map(len, sides)):  # the cut lies within a supervoxel
            points = neuron.nodes["point_nm"].tolist()
            rows = (np.flatnonzero(side & is_own) for side in (is_below, ~is_below))
            return self.split(*([tuple(points[row]) for row in own] for own in rows))
        graph = self._graph_of_one(np.concatenate(sides))
        # A skeleton shows only roughly where cells were merged, so a merge near the cut is meant.
        gaps = np.linalg.norm(neuron.nodes["point_nm"] - suggestion.point_nm, axis=1)
        far = [np.intersect1d(side, ids[gaps > _NEAR_CUT_NM]) for side in sides]
        seeds = [graph.members.rows_of(side) for side in far]
        count, merged_by = len(graph.members.ids), graph.links.merged_by
        if all(map(len, far)) and cut_at_merges(count, graph.ends, merged_by, seeds) is not None:
            sides = far
        entry = self._split_between(graph, sides)
        return entry.model_copy(update={"point_nm": entry.point_nm or suggestion.point_nm})

    def correct(self, kind: str, pair: Pair, place: Point) -> Entry:
        """Merges the segments of two supervoxels, or takes back their automatic merge."""
        pair = self.state.edge_now(pair_of(*pair), 0)
        segments = self._segments_at(pair)
        if kind == "merge" and len(segments) == 2:
            return self._merge(Members.of(self.state, segments), pair, point_nm=place)
        if kind == "split" and len(segments) == 1:
            graph = SegmentGraph.of(self.state, segments)
            entry = self._regrouped(graph, [], _across(graph, pair), kind=kind, point_nm=place)
            if entry.voxels:
                return entry
        raise InapplicableEditError(
            f"Later edits have changed the cells at {shown(place)} nm. Nothing was changed."
        )

    def _graph_of_one(self, supervoxels: IdArray) -> SegmentGraph:
        if len(segments := self._segments_at(supervoxels.tolist())) > 1:
            listed = ", ".join(map(str, segments))
            raise InapplicableEditError(
                f"The points lie in the segments {listed}. Put them all in one."
            )
        return SegmentGraph.of(self.state, segments)

    def _split_between(
        self, graph: SegmentGraph, sides: Sequence[IdArray], divisions: Sequence[Division] = ()
    ) -> Entry:
        ids, ends, links = graph.members.ids, graph.ends, graph.links
        seeds = [np.unique(graph.members.rows_of(side)) for side in sides]
        is_cut = cut_at_merges(len(ids), ends, links.merged_by, seeds)
        if is_cut is None:
            is_cut = local_cut(len(ids), ends, links.weights, links.is_sure, seeds)
        parts = parts_of(len(ids), ends[~is_cut])
        joined = []
        for first, *others in (rows.tolist() for rows in seeds):
            for row in others:  # each side stays one segment
                if parts[row] != parts[first]:
                    joined.append(pair_of(int(ids[first]), int(ids[row])))
                    parts[parts == parts[row]] = parts[first]
        cut = list(map(tuple, links.pairs[is_cut].tolist()))
        if merges := links.merged_by[is_cut & (links.merged_by > 0)].tolist():
            place = self.state.since(max(merges) - 1)[0].point_nm
        else:
            place = middle_of(self.state, cut)
        parts = np.unique(parts, return_inverse=True)[1]
        new = segment_ids(self.state, graph.members, parts, None)
        fields = changes(self.state, graph.members, new, divisions)
        return self._entry(kind="split", joined=joined, cut=cut, point_nm=place, **fields)

    def undo(self, edit_id: int | None) -> Entry:
        state, automatic_edits = self.state, self.state.base.automatic_edits
        edit_id, live = to_undo(self._run, state.entries, automatic_edits, edit_id, self.author)
        is_join = False
        if edit_id <= automatic_edits:
            (row,) = self._run.tables.read("refusals").slice(edit_id - 1, 1).to_pylist()
            if not row["supervoxel_a"]:
                raise lost_automatic_edits(self._run)
            joined, cut = [pair_of(row["supervoxel_a"], row["supervoxel_b"])], []
            is_join = row["kind"] == "join"
            place: Point | None = row["x_nm"], row["y_nm"], row["z_nm"]
        else:
            target = state.entries[edit_id - automatic_edits - 1]
            joined, cut, place = target.cut, target.joined, target.point_nm
        joined, cut = ([state.edge_now(pair, edit_id) for pair in own] for own in (joined, cut))
        segments = self._segments_at([end for pair in joined + cut for end in pair])
        graph = SegmentGraph.of(state, segments)
        if is_join:
            joined, cut = [], _across(graph, joined[0]) or joined
        entry = self._regrouped(graph, joined, cut, kind="undo", undoes=edit_id, point_nm=place)
        self._check_keeps_later_edits(entry, graph.members, {e.edit_id for e in live})
        if not entry.voxels:
            raise InapplicableEditError(
                f"Later edits have reversed edit {edit_id} already. Nothing was changed."
            )
        return entry

    def _check_keeps_later_edits(self, undo: Entry, members: Members, live: set[int]) -> None:
        after = self.state.with_proposed(undo).segments_of(members.ids, members.bases)
        for pair, entry, _ in self.state.switches_among(members.ids):
            a, b = members.rows_of(pair)
            if entry.edit_id <= (undo.undoes or 0) or entry.edit_id not in live or min(a, b) < 0:
                continue
            if (members.segments[a] == members.segments[b]) != (after[a] == after[b]):
                raise InapplicableEditError(
                    f"Undoing {undo.undoes} would reverse edit {entry.edit_id}. Undo that first."
                )

    def _anchor(self, target: int | Point) -> int:
        """Returns the supervoxel under a point, or the largest one of a segment."""
        if not isinstance(target, int):
            return int(self._supervoxels_under([target])[0])
        # If a merge has retired the id, perhaps a moment ago, the segment before it is meant.
        state = self.state
        if retired := state.retired_by(target):
            state = state.at(retired - 1)
        members = Members.of(state, [target] if 0 < target < 2**64 else [])
        if not len(members.ids):
            raise InapplicableEditError(f"{self._run.root} has no segment {target}. Check the id.")
        return int(members.ids[members.voxels.argmax()])

    def _supervoxels_under(self, points: Sequence[Point]) -> IdArray:
        frame = self._run.frame
        voxels = frame.voxels_at(np.clip(points, -1e15, 1e15)[:, ::-1])
        if not (is_inside := inside(frame.box, voxels)).all():
            raise InapplicableEditError(
                f"The point {shown(points[int(is_inside.argmin())])} nm lies outside the volume "
                f"({frame.box} in voxels). Check the units and the order x, y, z."
            )
        if not (found := supervoxels_at(self._run, self.state, voxels)).all():
            raise InapplicableEditError(
                f"The point {shown(points[int(found.argmin())])} nm lies on background. "
                "Move it into a cell."
            )
        return found.astype(np.uint64)

    def _segments_of(self, ids: IdArray) -> IdArray:
        return self.state.segments_of(ids, base_segments(self._run, self.state, ids))

    def _segments_at(self, supervoxels: Sequence[int]) -> list[int]:
        return list(np.unique(self._segments_of(as_ids(supervoxels))).tolist())

    def _centre(self, supervoxel: int) -> Point:
        for block in blocks_of(self.state, as_ids([supervoxel])):
            box = self._run.grid[block]
            if len(
                found := np.argwhere(read_supervoxels(self._run, self.state, box) == supervoxel)
            ):
                break
        z, y, x = self._run.frame.centres_nm(found[len(found) // 2] + box.start).tolist()
        return x, y, z

    def _regrouped(
        self, graph: SegmentGraph, joined: list[Pair], cut: list[Pair], **fields: Any
    ) -> Entry:
        parts = components(graph, joined, cut)
        new = segment_ids(self.state, graph.members, parts, fields.get("undoes"))
        fields |= changes(self.state, graph.members, new)
        return self._entry(joined=joined, cut=cut, **fields)

    def _entry(self, **fields: Any) -> Entry:
        state = self.state
        return Entry(
            edit_id=state.edit_id + 1, author=self.author, base_digest=state.base.digest, **fields
        )


def _across(graph: SegmentGraph, merge: Pair) -> list[Pair]:
    """Returns the edges between the two parts that an automatic merge holds together."""
    is_kept = graph.links.is_automatic.copy()
    is_kept[list(graph.links.rows_of([merge]).values())] = False
    parts = parts_of(len(graph.members.ids), graph.ends[is_kept])
    one, other = parts[graph.members.rows_of(merge)]
    first, second = parts[graph.ends].T
    is_across = ((first == one) & (second == other)) | ((first == other) & (second == one))
    return list(map(tuple, graph.links.pairs[is_across & (one != other)].tolist()))


def _nearest_inside(neuron: Neuron, node: int) -> Point:
    """Returns the position of the nearest node that lies inside the neuron's own segment."""
    points = neuron.nodes["point_nm"].astype(float)
    distances = np.linalg.norm(points - points[node], axis=1)
    distances[neuron.nodes["supervoxel_id"] == 0] += 1e9  # used only if all lie outside
    x, y, z = points[np.argmin(distances)].tolist()
    return x, y, z
