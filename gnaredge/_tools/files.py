"""Writing a file so that it holds either its old content or all of the new."""

import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from gnaredge.errors import StorageError


def refuse_read_only(target: Path) -> None:
    """Refuse a file that is marked read-only, which renaming a draft over it would not heed."""
    if os.path.isfile(target) and not (
        os.access(target, os.W_OK) and target.stat().st_mode & 0o222
    ):
        raise StorageError(
            f"{os.fspath(target)!r} is read-only, so it was left as it is. Name another file, or "
            "make it writable."
        )


@contextmanager
def atomic_write(target: Path) -> Iterator[IO[bytes]]:
    """Yield a draft beside `target`, which takes its place once it is complete.

    A pipe or a device is written to, and never replaced.
    """
    refuse_read_only(target)
    path = Path(os.path.realpath(target))
    draft = path.parent / f".gnaredge-{uuid.uuid4().hex}.tmp"
    try:
        if os.path.exists(target) and not os.path.isfile(target):
            with open(target, "wb") as device:
                yield device
            return
        with ExitStack() as cleanup:
            with draft.open("xb") as stream:
                cleanup.callback(draft.unlink, missing_ok=True)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if path.is_file():
                draft.chmod(path.stat().st_mode)
            draft.replace(path)
    except OSError as error:
        raise StorageError(
            f"{os.fspath(target)!r} cannot be written: {error.strerror}. "
            "Name a file in a folder that exists and has room."
        ) from error
