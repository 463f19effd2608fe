"""Logs the edits that a proofreader asks for in the page, and works out their previews."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from neuroloom.core.boxes import Box, triple
from neuroloom.core.edits import Edit, Point
from neuroloom.core.errors import InputError
from neuroloom.core.progress import ignore_progress
from neuroloom.neurons.anatomy import PART_NAMED, Part
from neuroloom.proofreading import edits, marks
from neuroloom.proofreading.editor import open_editor
from neuroloom.proofreading.suggestions import accept_suggestion, proposal_of
from neuroloom.store.neurons import read_neuron
from neuroloom.store.run import Run
from neuroloom.viewer.imported_cuts import CUT_OFF
from neuroloom.viewer.moments import Moment, Timeline
from neuroloom.viewer.requests import Pick, Request, not_understood
from neuroloom.viewer.sections import Sections

_COMPARTMENTS = [name for name, part in PART_NAMED.items() if part != Part.SOMA]
_REACH_NM = 300


class Proofreader:
    def __init__(
        self, timeline: Timeline, sections: Sections, author: str, read_only: bool
    ) -> None:
        self._timeline, self._sections = timeline, sections
        self._author, self._read_only = author, read_only
        self._editing = threading.Lock()

    def abilities(self, moment: Moment) -> dict[str, Any]:
        return {
            "author": self._author,
            "can_edit": not self._read_only and "edits" in moment.stored.tables,
            "compartments": _COMPARTMENTS,
        }

    def finish(self) -> None:
        """Waits for an edit that is being logged, and refuses any later one."""
        with self._editing:
            self._read_only = True

    def answer(self, request: Request) -> dict[str, Any]:
        if (now := self._timeline.now()).latest is None and not self._read_only:
            edits.ensure_base(now.run, ignore_progress)
            now = self._timeline.now()
            # The page could not know of the automatic edits, which are in all that it showed.
            request.seen = now.edit_id
            for pick in (*request.first, *request.second):
                pick.seen = None
        with now.run.reading():
            first = [self.inside(now, pick) for pick in request.first]
            second = [self.inside(now, pick) for pick in request.second]
            if request.action == "preview":
                return self._preview(request, first, second)
        with self._editing:
            if self._read_only:
                raise InputError("This viewer is read-only. Start it without --read-only to edit.")
            edit = self._edit(now.run, request, first, second)
        self._timeline.now()
        return {
            "message": f"Edit {edit.edit_id}: {edit.summary}.",
            "segments": list(map(str, edit.segments)),
        }

    def _edit(self, run: Run, request: Request, first: list[Point], second: list[Point]) -> Edit:
        author, seen = self._author, request.seen
        logged = (author, False, ignore_progress, seen)
        match request.action, request.id:
            case "merge", _ if len(first) == len(second) == 1:
                return edits.merge(run, first[0], second[0], "nm", *logged)
            case "split", _:
                return edits.split(run, first, second, "nm", *logged)
            case "undo", edit_id:
                return edits.undo(run, edit_id, *logged)
            case "branch", _ if len(first) == 1:
                return marks.mark_branch(run, first[0], request.mark, "nm", *logged)
            case "synapse", int(synapse):
                return marks.mark_synapse(run, synapse, request.mark, *logged)
            case "dismiss", int(suggestion):
                return marks.dismiss_suggestion(run, suggestion, *logged)
            case "accept", int(suggestion):
                return accept_suggestion(run, suggestion, author=author, apply=False, seen=seen)
        raise not_understood()

    def _preview(self, request: Request, first: list[Point], second: list[Point]) -> dict[str, Any]:
        """Works out a split between points, or a suggested one, and logs nothing."""
        run = self._timeline.now(max_age_s=1).run
        editor = open_editor(run, self._author)
        if request.id is None:
            entry = editor.split(first, second)
        else:
            entry = proposal_of(run, request.id)(editor)
        moment = self._timeline.now().at(entry.edit_id - 1)
        if entry.cell_id is not None and run.manifest.imported:
            cell, parts = entry.cell_id, [entry.cell_id, CUT_OFF]
            lost = f"{(entry.cable_nm or 0) / 1000:.1f} µm"
            message = f"Cell {cell} keeps the red part, and loses {lost} in blue."
        else:
            cell, parts = entry.segments_before[0], entry.segments_after
            if first:
                box = Box.of_shape((1, 1, 1), triple(run.frame.voxels_at(first[0][::-1])))
                red = self._sections.segments(moment.state.with_proposed(entry), box).item()
                parts.sort(key=lambda part: part != red)
            one, *others = (entry.voxels[part][1] * run.frame.voxel_nm3 / 1e9 for part in parts)
            message = (
                f"Cell {cell} parts into {one:.3g} µm³ in red and {sum(others):.3g} µm³ in blue."
            )
        return {
            "message": message,
            "seen": moment.edit_id,
            "cell": str(cell),
            "parts": list(map(str, parts)),
            "moment": self._timeline.add_preview(moment, entry),
        }

    def inside(self, moment: Moment, pick: Pick) -> Point:
        """Returns the voxel or skeleton node of the picked segment that is nearest to the point.

        A point on a mesh often lies just inside the neighbouring segment.
        """
        run = moment.run
        if run.manifest.imported:
            points = read_neuron(run, pick.segment).nodes["point_nm"]
        else:
            # The segment's id is the one that it had when the user pointed.
            shown = moment if pick.seen is None else moment.at(pick.seen)
            middle = Box.of_shape((1, 1, 1), triple(run.frame.voxels_at(pick.point_nm[::-1])))
            points = np.zeros((0, 3))
            for reach_nm in (0, _REACH_NM):
                box = middle.grown(run.frame.voxels_spanning(reach_nm)).clipped(run.frame.box)
                if not len(points) and min(box.shape) > 0:
                    voxels = np.argwhere(self._sections.finest(shown, box) == pick.segment)
                    points = run.frame.centres_nm(voxels + box.start)[:, ::-1]
        if not len(points):
            raise InputError(
                f"That point is not in segment {pick.segment}. Zoom in and point again."
            )
        x, y, z = points[np.linalg.norm(points - pick.point_nm, axis=1).argmin()].tolist()
        return x, y, z
