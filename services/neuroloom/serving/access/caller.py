"""Whom a server is working for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

Role = Literal["read", "edit", "submit", "admin"]
"""Each role may do all that the ones before it may."""

ADMIN_NAME = "admin"
"""The name and the lab of the server's single token."""


@dataclass(frozen=True)
class Caller:
    """A token, and the call that it makes."""

    name: str
    lab: str
    role: Role
    request_id: str | None = None
    request_digest: str | None = None
    """With a request id: a digest of the method and the request, to notice an id's reuse."""
    roots: tuple[str, ...] = ()
    """If empty, the server's."""
    max_queued_runs: int | None = None

    @property
    def is_admin(self) -> bool:
        return self.role == "admin"


ADMIN = Caller(ADMIN_NAME, ADMIN_NAME, "admin")

_current: ContextVar[Caller | None] = ContextVar("caller", default=None)


def current_caller() -> Caller | None:
    """The caller, inside an operation or a run that a server carries out."""
    return _current.get()


@contextmanager
def working_for(caller: Caller | None) -> Iterator[None]:
    before = _current.set(caller)
    try:
        yield
    finally:
        _current.reset(before)
