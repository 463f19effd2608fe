"""`neuroloom view`: Neuroglancer on a run, with proofreading."""

from __future__ import annotations

import threading

from neuroloom.core.errors import InputError
from neuroloom.locations.paths import Location
from neuroloom.proofreading.edits import checked_author
from neuroloom.store.run import Run, not_ready
from neuroloom.viewer.server import Server, listening
from neuroloom.viewer.site import Site


class Viewer:
    """A running viewer. Whoever has its `url` on this machine can use it."""

    def __init__(self, server: Server, site: Site) -> None:
        self._server, self._site = server, site
        self.url = server.url
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        site.start()

    def close(self) -> None:
        """Waits for an edit that is being logged. Unapplied edits stay in the log."""
        self._server.stop()
        self._site.close()

    def __enter__(self) -> Viewer:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Viewer at {self.url}>"


def view(
    run: Location, *, port: int = 0, author: str | None = None, read_only: bool = False
) -> Viewer:
    """Serves a run to Neuroglancer on this machine, and returns at once. Open the result's `url`.

    Args:
        run: A run folder, local or gs://.
        port: The port to listen on. By default the one that this run had before, if it is free.
        author: The name under which edits are logged. By default the user's login name.
        read_only: Refuse all edits.
    """
    opened = Run.open(run)
    if (given := opened.manifest.imported) and not given.cells:
        raise InputError(
            f"{opened.root} was made from tables alone, and has no image, mesh or skeleton to "
            "view. Open its report.html, or give the cells' files to `neuroloom cells`."
        )
    if not opened.is_stored(stage := "morphology" if given else "align"):
        raise not_ready(opened.root, stage)
    site = Site(opened, checked_author(author), read_only)
    try:
        return Viewer(listening(site, str(opened.root), port), site)
    except (OSError, OverflowError) as error:
        site.close()
        raise InputError(f"--port {port} cannot be used ({error}). Give another, or 0.") from error
