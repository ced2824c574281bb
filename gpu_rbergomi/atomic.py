"""Writing a file so that it is either whole or untouched."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    try:
        if is_stream(path):
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()  # so that a link is written through, and stays a link
        draft = _draft(target)
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _about(path, error) from error


def check_writable(path: Path) -> None:
    """Raise now what `replacing` would raise after a long run."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if not is_stream(path):
        # Replacing a file needs no right to it, and root has every right, so its mode is read too.
        if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
            raise PermissionError(errno.EACCES, "The file is read-only", str(path))
        draft = _draft(path.resolve())
        try:
            draft.touch(exist_ok=False)
        except OSError as error:
            raise _about(path, error) from error
        draft.unlink()


def is_stream(path: Path) -> bool:
    """A pipe or a device must be written to, not replaced."""
    return path.exists() and not path.is_file()


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.tmp")


def _about(path: Path, error: OSError) -> OSError:
    """The same error, naming the user's file rather than the draft."""
    return OSError(error.errno, error.strerror, str(path))
