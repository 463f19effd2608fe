"""The order in which runs are listed, and the tokens with which a list goes on."""

from __future__ import annotations

import base64

from pydantic import TypeAdapter

from neuroloom.core.errors import InputError
from neuroloom.locations.paths import AnyPath
from neuroloom.pipeline.jobs import Job

ListOrder = tuple[bool, float, str]

_ORDER = TypeAdapter(ListOrder)


def list_order(root: AnyPath, job: Job) -> ListOrder:
    """Sorts the unfinished runs before the others, and each newest first."""
    return not job.is_active, -job.submitted.timestamp(), str(root)


def page_token(last: ListOrder) -> str:
    """It names the last run and not its position, so that new runs do not shift the pages."""
    return base64.urlsafe_b64encode(_ORDER.dump_json(last)).decode()


def parse_page_token(token: str) -> ListOrder | None:
    try:
        return _ORDER.validate_json(base64.urlsafe_b64decode(token)) if token else None
    except ValueError:
        raise InputError("page_token is not a next_page_token. Leave it out to start.") from None
