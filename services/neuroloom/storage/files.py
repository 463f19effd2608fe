"""The files of one folder, written so that a reader never sees half of one."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from neuroloom.core.errors import InputError

Location = str | os.PathLike[str]

_SCRATCH = "work/scratch"


def local_path(location: Location) -> Path:
    """The absolute path of a user's file or folder."""
    text = os.fspath(location).removeprefix("precomputed://").removeprefix("file://")
    if not text.strip() or re.search("[\0\ud800-\udfff]", text):
        raise InputError(f"{text!r} is not a usable path. Name a file or a folder, in UTF-8.")
    if re.match(r"[a-z][a-z0-9+]+://", text):
        raise InputError(f"{text}: only local paths can be used. Copy or mount it first.")
    return Path(os.path.abspath(os.path.expanduser(text)))


def visible_files(path: Path) -> Iterator[Path]:
    """The file itself, or the files below a folder that are not hidden, in a fixed order."""
    if path.is_file():
        yield path
    for folder, folders, names in os.walk(path):
        folders.sort()
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


def check_writable(path: Path, overwrite: bool) -> None:
    """Makes the folder of a file that a user asked for, before any work goes into the file."""
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or add --overwrite.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Choose another folder."
        ) from error


class Files:
    """Reads and writes by names relative to a root."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def exists(self, name: str) -> bool:
        return (self.root / name).exists()

    def read(self, name: str) -> bytes:
        return (self.root / name).read_bytes()

    def write(self, name: str, content: bytes | str) -> None:
        with self.writing(name) as path:
            path.write_bytes(content.encode() if isinstance(content, str) else content)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A path to write to. It takes the place of `name` once it is whole and on disk."""
        partial, target = Path(self.scratch_name()), self.root / name
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written)
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)

    def children(self, folder: str) -> list[str]:
        path = self.root / folder
        names = os.listdir(path) if path.is_dir() else []
        return sorted(name for name in names if not name.startswith("."))

    def count(self, name: str) -> int:
        return sum(1 for _ in visible_files(self.root / name))

    def delete(self, name: str) -> None:
        path = self.root / name
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    def scratch_name(self) -> str:
        """An unused path for temporary data."""
        return str(self.root / _SCRATCH / uuid.uuid4().hex)

    def clear_scratch(self) -> None:
        """Drops what a killed process was writing."""
        self.delete(_SCRATCH)
