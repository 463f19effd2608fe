"""The lab that a run belongs to. It is stored beside `run.json`; only an operator changes it."""

from __future__ import annotations

from pydantic import BaseModel, ValidationError

from neuroloom.locations.paths import AnyPath, create_once
from neuroloom.serving.access.caller import ADMIN_NAME, Caller
from neuroloom.store.run import MANIFEST

OWNER = "owner.json"


class Owner(BaseModel):
    lab: str
    token_name: str | None = None
    """The token that first submitted the run."""


def owner_of(folder: AnyPath) -> str | None:
    """Returns the lab, or None if the folder is no run. A run that names no lab is the admin's."""
    # A new run gets its owner before its manifest, so they are read in the opposite order.
    is_run = (folder / MANIFEST).is_file()
    try:
        return Owner.model_validate_json((folder / OWNER).read_bytes()).lab
    except (FileNotFoundError, NotADirectoryError):
        return ADMIN_NAME if is_run else None
    except (ValidationError, IsADirectoryError):
        return ADMIN_NAME


def claim(folder: AnyPath, caller: Caller) -> str:
    """Gives a new run to the caller's lab, and returns the run's owner."""
    if owner_of(folder) is None:
        owner = Owner(lab=caller.lab, token_name=caller.name)
        create_once(folder / OWNER, owner.model_dump_json().encode())
    return owner_of(folder) or ADMIN_NAME
