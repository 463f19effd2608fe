"""The token and the request with which a server is making edits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from neuroloom.core.errors import reused_request_id
from neuroloom.store.edit_log import Entry


@dataclass(frozen=True)
class Origin:
    """It is stored in each entry, so an edit and the record of its request cannot part."""

    token_name: str | None = None
    request_id: str | None = None
    request_digest: str | None = None
    makes_one_edit: bool = False

    def stamped(self, entry: Entry) -> Entry:
        names = ("token_name", "request_id", "request_digest")
        return entry.model_copy(update={name: getattr(self, name) for name in names})

    def made_among(self, entries: Sequence[Entry]) -> list[Entry]:
        """Returns the edits that this request has made before."""
        if self.request_id is None:
            return []
        own = (self.token_name, self.request_id)
        made = [entry for entry in entries if (entry.token_name, entry.request_id) == own]
        if made and made[0].request_digest != self.request_digest:
            raise reused_request_id(self.request_id)
        return made


_current: ContextVar[Origin | None] = ContextVar("origin", default=None)


def current_origin() -> Origin:
    """Outside a server it has no token and no request."""
    return _current.get() or Origin()


@contextmanager
def editing_from(origin: Origin) -> Iterator[None]:
    before = _current.set(origin)
    try:
        yield
    finally:
        _current.reset(before)
