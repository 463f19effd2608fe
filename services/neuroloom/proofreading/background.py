"""The process in which `CatchUp` applies edits."""

from __future__ import annotations

import os
import signal
import sys
import threading

from neuroloom.core.errors import NeuroloomError, RunLockedError
from neuroloom.core.gc_tuning import collect_less_often
from neuroloom.core.progress import ignore_progress
from neuroloom.locations.copies import using_copies
from neuroloom.locations.paths import as_path
from neuroloom.proofreading.catching_up import LOCKED, REFUSED, apply_locally


def main() -> None:
    """Applies the edits of the run that the first argument names."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # its owner decides what Ctrl-C does
    threading.Thread(target=_exit_with_owner, daemon=True).start()
    collect_less_often()
    try:
        with using_copies():
            apply_locally(as_path(sys.argv[1]), ignore_progress)
    except RunLockedError:
        sys.exit(LOCKED)
    except NeuroloomError as error:
        sys.stdout.write(" ".join(str(error).splitlines()))
        sys.exit(REFUSED)


def _exit_with_owner() -> None:
    os.read(0, 1)  # the owner writes nothing, so this returns only when its end of the pipe closes
    os._exit(1)
