"""Unpacks a file, and picks the reader by its content."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import keyword
from gpu_rbergomi.tables import delimited, records, table
from gpu_rbergomi.tables.table import (
    MOST_BYTES,
    Candidate,
    NumberColumn,
    Search,
    Table,
    check_size,
    chosen,
)

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"

_AT_ONCE = 2**24
PARQUET = b"PAR1"
_NOT_READ = b"\xd0\xcf\x11\xe0", b"\x80\x04", b"\x80\x05", b"%PDF"  # old Excel, pickles
ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


def read_table(source: Source, search: Search) -> Table:
    if hasattr(source, "notna") and hasattr(source, "columns"):
        return _from_frame(source, search)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A {type(source).__name__} was given, but a path or a DataFrame is needed."
        )
    path = Path(source)
    name = os.fspath(source)
    with path.open("rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MOST_BYTES
        data = b"" if too_large else file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    if too_large or len(data) > MOST_BYTES:
        raise InputError(f"{name} has more than {MOST_BYTES:,} bytes, the limit. Split it.")
    data = decompressed(data, name)
    if data.startswith(ZIP) and (files := zipped_files(data, name)) is not None:
        return _from_archive(files, name, search)
    return _from_bytes(data, name, search)


def first_row(path: Path) -> list[str]:
    """The names on a file's first row, without reading the rest. Empty if it is no table."""
    with path.open("rb") as file:
        line = file.readline(1 << 20)
    if line.startswith(PARQUET):
        from gpu_rbergomi.tables import parquet

        return parquet.names(path)
    if line.startswith(ZIP):
        from gpu_rbergomi.tables import xlsx

        return xlsx.first_row(path)
    return re.findall(r"\w+", line.replace(b"\0", b"").decode(errors="replace"))


def _from_bytes(data: bytes, name: str, search: Search) -> Table:
    # Each of these libraries takes a while to import, so only a file that needs it pays.
    if data.startswith(ZIP):
        from gpu_rbergomi.tables import xlsx

        zipped_files(data, name)  # for its limit on the size
        return xlsx.read(data, name, search)
    if search.sheets:
        raise InputError(f"{keyword('sheet')} was given, but {name} is not a workbook or a zip.")
    if data.startswith(PARQUET):
        from gpu_rbergomi.tables import parquet

        return parquet.read(data, name)
    if data.startswith(_NOT_READ):
        raise InputError(
            f"{name} is in a format that is not read. Save it as CSV, xlsx or Parquet."
        )
    text, notes = delimited.decoded(data, name, search.encoding)
    if records.is_json(text):
        return replace(records.read(text, name), notes=notes)
    return replace(delimited.read(text, name, search.is_known), notes=notes)


def _from_archive(files: dict[str, bytes], name: str, search: Search) -> Table:
    """Its files are chosen as a workbook's sheets are."""
    if len(files) == 1:
        ((member, data),) = files.items()
        inner = [sheet for sheet in search.sheets if sheet != member]
        return _from_bytes(data, name, search._replace(sheets=inner))

    def candidate(member: str) -> Candidate:
        def read() -> Table:
            return _from_bytes(files[member], f"{name}, {member}", search._replace(sheets=()))

        with suppress(InputError):
            table = read()
            return Candidate(table.header, lambda: table)
        return Candidate(["?"], read)  # such as a readme, which fails only if it is chosen

    return chosen(name, {member: candidate(member) for member in files}, search)


def _from_frame(frame: Any, search: Search) -> Table:
    """Rows are numbered from 0, by position."""
    check_size("The DataFrame", *frame.shape)
    if search.takes_all and _has_own_labels(frame):
        frame = frame.reset_index(
            names=[name or "" for name in frame.index.names], allow_duplicates=True
        )
    columns = [_cells_of(frame.iloc[:, place]) for place in range(frame.shape[1])]
    return Table("The DataFrame", list(map(str, frame.columns)), columns, range(len(frame)))


def _cells_of(series: Any) -> list[Any]:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiu":
        return NumberColumn(series.to_numpy())
    return list(series.astype(object).where(series.notna(), None).tolist())


def _has_own_labels(frame: Any) -> bool:
    """Whether its index is more than the rows' numbers, as after `pivot` or `set_index`."""
    names = set(frame.index.names)
    is_numbering = names == {None} and frame.index.dtype.kind == "i"
    return not is_numbering and not names & set(frame.columns)


def decompressed(data: bytes, source: str) -> bytes:
    """The data themselves, if they are not compressed."""
    for mark, opener in _OPENERS.items():
        if data.startswith(mark):
            with _unpacking(source), opener(io.BytesIO(data)) as file:
                # A large one is measured first, so that refusing it takes no memory.
                start = file.read(_AT_ONCE)
                size = len(start)
                while size <= table.MOST_UNPACKED_BYTES and (more := len(file.read(_AT_ONCE))):
                    size += more
                check_size(source, 0, 0, size)
                if size == len(start):
                    return bytes(start)
                file.seek(0)
                return bytes(file.read())
    return data


def zipped_files(data: bytes, source: str) -> dict[str, bytes] | None:
    """By name, without the hidden files that a Mac adds. None if the zip is a workbook."""
    with _unpacking(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(source, 0, 0, sum(each.file_size for each in archive.infolist()))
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
