"""Files are written whole or not at all. A JSON *document* names its format and its version."""

import errno
import json
import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import did_you_mean
from gpu_rbergomi.common.wording import listed

_PAUSES = (0.05, 0.2, 0.75) if os.name == "nt" else ()  # in seconds
_COMMENT = re.compile(r"_.*|comments?|notes?|description|name")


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
                if target.exists() and os.name != "nt":  # where a read-only draft cannot be deleted
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            _replace(draft, target)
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
            if path.exists():
                path.open("r+b").close()  # Windows refuses this while a spreadsheet has it open
            draft.touch(exist_ok=False)
        except OSError as error:
            raise _about(path, error) from error
        draft.unlink()


def is_stream(path: Path) -> bool:
    """A pipe or a device must be written to, not replaced."""
    return path.exists() and not path.is_file()


def _replace(draft: Path, target: Path) -> None:
    """Windows replaces no file that is open, and virus scanners open each new one briefly."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    draft.replace(target)


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.tmp")


def _about(path: Path, error: OSError) -> OSError:
    """The same error, naming the user's file rather than the draft."""
    may_be_open = os.name == "nt" and isinstance(error, PermissionError) and path.is_file()
    advice = ". If another program has it open, close it there" * may_be_open
    return OSError(error.errno, f"{error.strerror}{advice}", str(path))


def document(format_: str, version: int, content: Mapping[str, Any]) -> bytes:
    return json.dumps({"format": format_, "version": version, **content}, indent=2).encode() + b"\n"


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(Path(path)) as file:
        file.write(content)


class Embedded(NamedTuple):
    """A document that lies within another. It is read as a file would be."""

    title: str
    content: Any

    def __str__(self) -> str:
        return self.title


@contextmanager
def opened_document(
    path: str | os.PathLike[str] | Embedded,
    format_: str,
    keys: Mapping[int, Sequence[str]],
    optional: Sequence[str] = (),
) -> Iterator[dict[str, Any]]:
    """The content, which has the keys of its version, and no others but the `optional` ones and
    comments. An `InputError` within the block gains the file's name."""
    noun = format_.split()[-1]
    try:
        content = (
            path.content if isinstance(path, Embedded) else json.loads(Path(path).read_bytes())
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a {noun} file, as it is not JSON: {error}.") from None
    try:
        if not isinstance(content, dict) or content.get("format") != format_:
            raise InputError(f'a {noun} file must hold "format": "{format_}".')
        version = content.get("version")
        if version not in list(keys):
            raise InputError(
                f"version is {version!r}, but this release reads only version "
                f"{' or '.join(map(str, keys))}. A later release of gpu-rbergomi may read it."
            )
        if missing := [key for key in keys[content["version"]] if key not in content]:
            lacks = " and no ".join(missing)
            raise InputError(
                f"the {noun} has no {lacks}, which a file of version {version} must have."
            )
        known = [*keys[content["version"]], *optional]
        for key in sorted(content.keys() - {"format", "version", *known}):
            if not _COMMENT.fullmatch(key):
                raise InputError(
                    f"the key {key!r:.60} is not known: a {noun} has {listed(known)}."
                    f"{did_you_mean(key, known)}"
                )
        yield content
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def format_of(path: str | os.PathLike[str]) -> str | None:
    """None if the file is no such document. A pipe is left unread."""
    if not Path(path).is_file():
        return None
    with Path(path).open("rb") as file:
        start = file.read(1 << 20).replace(b"\0", b"")
    match = re.search(rb'"format"\s*:\s*"(gpu-rbergomi [a-z ]+)"', start)
    return match[1].decode() if match else None
