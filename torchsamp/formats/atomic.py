"""Writing a file so that a crash leaves either the old content or the new."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from torchsamp.errors import InputError


def write_atomically(path: Path, data: bytes | str, *, move_old_to: Path | None = None) -> None:
    """Replace ``path`` by ``data``, text being written as UTF-8. The old file can be kept under another name."""
    with replacing(path, move_old_to=move_old_to) as file:
        file.write(data.encode(errors="backslashreplace") if isinstance(data, str) else data)


@contextlib.contextmanager
def replacing(path: Path, *, move_old_to: Path | None = None) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of ``path`` once it is whole."""
    path = Path(path)
    # A fixed name, so that repeated kills leave one stray file and not a pile.
    temporary = path.parent / f".{path.name}.tmp"
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if move_old_to:
            os.replace(path, move_old_to)
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Any earlier file of that name is intact. "
            "Check that the folder exists, is writable and has space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    # The rename survives a power cut only once the folder is synced, which not every system allows.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
