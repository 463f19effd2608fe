"""Has the stored outputs catch up with the log."""

from __future__ import annotations

import threading
from typing import Any

from neuroloom.locations.paths import AnyPath
from neuroloom.proofreading.catching_up import CatchUp
from neuroloom.viewer.moments import Moment


class Lag:
    def __init__(self, root: AnyPath, read_only: bool) -> None:
        self._catch_up = None if read_only else CatchUp(root)
        self._lock, self._noted = threading.Lock(), -1

    def note(self, moment: Moment) -> None:
        """Asks for the work once for each edit, so that a failure is not repeated for ever."""
        with self._lock:
            if self._catch_up and moment.edits_behind and moment.edit_id > self._noted:
                self._noted = moment.edit_id
                self._catch_up.request()

    def status(self, moment: Moment) -> dict[str, Any]:
        is_working, error = self._catch_up.status if self._catch_up else (False, None)
        stages = moment.run.manifest.stages.items()
        begun = (name for name, stage in stages if stage.state != "pending")
        return {
            "edits": moment.edits_behind,
            "is_working": is_working,
            "error": error,
            "unfinished": [name for name in begun if not moment.run.is_stored(name)],
        }

    def close(self) -> None:
        if self._catch_up:
            self._catch_up.close()
