"""Answers the page's requests that change nothing."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from neuroloom.core.errors import InputError
from neuroloom.viewer import cells, scene
from neuroloom.viewer.actions import Proofreader
from neuroloom.viewer.lag import Lag
from neuroloom.viewer.layers import Layers
from neuroloom.viewer.log import Log
from neuroloom.viewer.moments import Moment, Timeline
from neuroloom.viewer.requests import Request
from neuroloom.viewer.suggestions import open_suggestions

Json = dict[str, Any]

# All tabs ask several times a second, and share one look at the run.
_POLLED_S = 0.15


class Questions:
    def __init__(
        self, timeline: Timeline, layers: Layers, lag: Lag, proofreader: Proofreader
    ) -> None:
        self._timeline, self._layers, self._lag = timeline, layers, lag
        self._proofreader, self._edit_log = proofreader, Log()

    def revision(self) -> Json:
        """Returns what tells a page that it has to ask for the scene again."""
        now = self._timeline.now(_POLLED_S)
        self._lag.note(now)
        stored = f"stored_{zlib.crc32(now.stored.key.encode())}"
        return {"edit_id": now.edit_id, "stored": stored, "lag": self._lag.status(now)}

    def answer(self, request: Request) -> Json | None:
        """Returns None if the request is no question."""
        answers = {
            "start": self._start,
            "scene": self._scene,
            "cells": self._cells,
            "partners": self._partners,
            "place": self._place,
            "log": self._log,
        }
        if (answer := answers.get(request.action)) is None:
            return None
        self._timeline.now()
        name = "now" if request.after is None else str(request.after)
        return self._timeline.read(name, lambda moment: answer(moment, request))

    def _start(self, moment: Moment, _: Request) -> Json:
        state = scene.first_state(moment.run, moment.stored)
        return {"state": state, "legend": scene.COLOURS} | self._proofreader.abilities(moment)

    def _scene(self, moment: Moment, request: Request) -> Json:
        latest, is_reshaped = moment.latest, True
        if latest and request.seen is not None and request.seen <= moment.edit_id:
            is_reshaped = any(entry.voxels for entry in moment.state.since(request.seen))
        if latest and moment.run.manifest.imported:
            later = latest.since(moment.edit_id)
            if cut := next((entry for entry in later if entry.cut or entry.joined), None):
                raise InputError(
                    f"Cells from files cannot be shown as they were before edit {cut.edit_id}, "
                    "which changed their shape. Undo it to see them."
                )
        suggestions, stored = open_suggestions(moment), moment.stored
        last = latest.edit_id if latest else 0
        return {
            "revision": self.revision() | {"edit_id": last},
            "edit_id": moment.edit_id,
            "tables": sorted(stored.tables),
            "is_reshaped": is_reshaped,
            "selected": list(map(str, cells.followed(moment, request.cells, request.seen))),
            "suggestions": suggestions,
            "suggestion_count": len(suggestions)
            + stored.suggestion_count
            - len(stored.suggestions),
        }

    def _cells(self, moment: Moment, request: Request) -> Json:
        return {"cells": cells.listed(moment, request.order, request.text.strip())}

    def _log(self, moment: Moment, request: Request) -> Json:
        return {"log": self._edit_log.rows(moment.latest, request.id) if moment.latest else []}

    def _partners(self, moment: Moment, request: Request) -> Json:
        if "synapses" not in moment.stored.tables:
            raise InputError("This run has no synapses yet.")
        cell = moment.successor(request.id or 0)
        rows, total = cells.partners(moment, self._layers.dots.synapses_of(moment, cell), cell)
        return {"cell": str(cell), "partners": rows, "total": total}

    def _place(self, moment: Moment, request: Request) -> Json:
        """Returns a point of a cell near its middle, and how far the cell reaches from there."""
        cell = request.id or 0
        points = self._layers.skeletons.of(moment, cell).points_nm
        if not len(points):
            points = self._layers.meshes.of(moment, cell).points_nm
        if not len(points):
            raise InputError(f"Cell {cell} has no mesh or skeleton to go to.")
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        point = points[np.linalg.norm(points - middle, axis=1).argmin()]
        reach = np.linalg.norm(points - point, axis=1).max()
        return {"point_nm": point.tolist(), "reach_nm": float(reach)}
