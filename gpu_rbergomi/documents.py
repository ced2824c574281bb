"""The JSON files that hold models, markets and reports. Each names its format and its version."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gpu_rbergomi.atomic import replacing
from gpu_rbergomi.errors import InputError


def encoded(format_: str, version: int, content: Mapping[str, Any]) -> bytes:
    return json.dumps({"format": format_, "version": version, **content}, indent=2).encode() + b"\n"


def save(path: str | os.PathLike[str], document: bytes) -> None:
    with replacing(Path(path)) as file:
        file.write(document)


@contextmanager
def opened(
    path: str | os.PathLike[str], format_: str, keys: Mapping[int, Sequence[str]]
) -> Iterator[dict[str, Any]]:
    """The content, which has the keys of its version. An `InputError` within the block gains the
    file's name."""
    noun = format_.split()[-1]
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a {noun} file, as it is not JSON: {error}.") from None
    try:
        if not isinstance(content, dict) or content.get("format") != format_:
            raise InputError(f'a {noun} file must hold "format": "{format_}".')
        if (version := content.get("version")) not in list(keys):
            raise InputError(
                f"version is {version!r}, but this release reads only version "
                f"{' or '.join(map(str, keys))}. A later release of gpu-rbergomi may read it."
            )
        if missing := [key for key in keys[content["version"]] if key not in content]:
            lacks = " and no ".join(missing)
            raise InputError(
                f"the {noun} has no {lacks}, which a file of version {version} must have."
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
    found = re.search(rb'"format"\s*:\s*"(gpu-rbergomi [a-z ]+)"', start)
    return found[1].decode() if found else None
