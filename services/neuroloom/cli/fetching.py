"""The `get` commands write their result on this machine, even if a server has the run."""

from __future__ import annotations

import io
import sys
from typing import TYPE_CHECKING, Annotated

from neuroloom.cli.derive import Call
from neuroloom.cli.options import Overwrite, option
from neuroloom.cli.tables import checked_file
from neuroloom.core.errors import InputError

if TYPE_CHECKING:
    from neuroloom.locations.paths import AnyPath

_SUFFIXES = {"get_mesh": ".ply", "get_skeleton": ".swc", "get_report": ".html"}


def save_cutout(
    call: Call,
    out: Annotated[str, option("--out", "FILE", "The .npy file to write. Its axes are z, y, x.")],
    overwrite: Overwrite = False,
) -> None:
    import numpy as np

    file = checked_file(out, (".npy",), overwrite)
    cutout = call()
    np.save(content := io.BytesIO(), cutout.array)
    _save(file, content.getvalue(), cutout.edit_id)


def save_file(
    call: Call,
    out: Annotated[str, option("--out", "FILE", "The file to write.")],
    overwrite: Overwrite = False,
) -> None:
    file = checked_file(out, (_SUFFIXES[call.operation.name],), overwrite)
    found = call()
    _save(file, found.content, found.edit_id)
    if found.note:
        print(found.note, file=sys.stderr)


def _save(file: AnyPath, content: bytes, edit_id: int) -> None:
    from neuroloom.locations.paths import write_whole

    try:
        write_whole(file, content)
    except OSError as error:
        raise InputError(f"{file} could not be written ({error}). Check its disk.") from error
    edit = f"after edit {edit_id}" if edit_id else "before any edit"
    print(f"{file.name} is the state {edit}.", file=sys.stderr)
    print(file)
