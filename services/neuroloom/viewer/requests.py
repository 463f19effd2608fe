"""What the page sends to the server."""

from __future__ import annotations

from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from neuroloom.core.errors import InputError
from neuroloom.viewer.cells import Order

Id = Annotated[int, Field(ge=0, lt=2**64)]
_Length = Annotated[float, Field(gt=-1e15, lt=1e15)]


class Pick(BaseModel):
    """A point that the user clicked, with the segment that the page showed there."""

    segment: Id
    point_nm: tuple[_Length, _Length, _Length]
    seen: Id | None = None
    """The edit that the page showed then."""


class Request(BaseModel):
    action: str
    seen: Id | None = None
    """The last edit that the user has seen."""
    after: Id | None = None
    """The earlier edit whose state the page shows, if it does not show the last."""
    first: list[Pick] = []
    second: list[Pick] = []
    id: Id | None = None
    mark: str = ""
    cells: list[Id] = []
    order: Order = "cable_nm"
    text: str = ""


def parsed(content: bytes) -> Request:
    try:
        return Request.model_validate_json(content)
    except ValidationError as error:
        raise not_understood() from error


def not_understood() -> InputError:
    return InputError("The viewer did not understand that. Reload the page.")
