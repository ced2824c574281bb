"""Files that are compressed, alone or in a zip."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.files.tables import table

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def decompressed(data: bytes, source: str) -> bytes:
    """The data themselves, if they are not compressed."""
    for mark, opener in _OPENERS.items():
        if data.startswith(mark):
            with _unpacking(source), opener(io.BytesIO(data)) as file:
                data = file.read(table.MOST_UNPACKED_BYTES + 1)
            table.check_size(source, 0, 0, len(data))
            break
    return data


def zipped_files(data: bytes, source: str) -> dict[str, bytes] | None:
    """By name, without the hidden files that a Mac adds. None if the zip is a workbook."""
    with _unpacking(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        table.check_size(source, 0, 0, sum(each.file_size for each in archive.infolist()))
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            return None
        if "META-INF/manifest.xml" in names:
            raise InputError(f"{source} is an OpenDocument file. Save it as CSV or xlsx.")
        return {
            name: archive.read(name)
            for name in names
            if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
        }


@contextmanager
def _unpacking(source: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as why:
        raise InputError(
            f"{source} is not a workbook or an archive that can be read: {why}."
        ) from None
