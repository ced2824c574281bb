"""Where results go, and the files that they must not replace."""

import re
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from numpy.typing import NDArray

from gpu_rbergomi import plots
from gpu_rbergomi.cli.display import note
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.storage import check_writable, format_of, is_stream, replacing
from gpu_rbergomi.common.wording import counted, visible
from gpu_rbergomi.engine.saved_work import SavedWork, saved_work
from gpu_rbergomi.files.provenance import Provenance, provenance_file
from gpu_rbergomi.legacy import SavedWorkFormat1
from gpu_rbergomi.tables.formats import first_row
from gpu_rbergomi.tables.table import Table
from gpu_rbergomi.tables.writing import NO_TABLE, output_format, write_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STDOUT = Path("-")

# Each kind of table that a command writes, by a column that only it has.
_TABLES = {"prices": "price_stderr", "risk": "spot_shock", "fits": "rho_quote_stderr"}
_NOUNS = {
    **{kind: f"a table of {kind}" for kind in _TABLES},
    **{kind: f"a {kind}" for kind in ("model", "market", "report", "picture")},
    "paths": "a file of paths",
    "provenance": "a record of provenance",
}


def check(outputs: Mapping[str, Path | None], inputs: Sequence[Path | None]) -> None:
    """Before a long run, not after it. The keys are the kinds of the outputs."""
    paths = {kind: path for kind, path in outputs.items() if path}
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise InputError("Two outputs have one name. Give each its own.")
    for kind, path in paths.items():
        if kind == "picture":
            plots.check_plottable(path)
        if kind in _TABLES:
            output_format(path)
        if path == STDOUT:
            continue
        if path.is_file() and any(path.samefile(each) for each in inputs if each and each.exists()):
            raise InputError(f"The output is {path}, which is an input. Choose another name.")
        check_writable(path)
        if path.is_file() and (existing := _kind_of(path)) not in (kind, None):
            what = f"is {_NOUNS[existing]}" if existing in _NOUNS else "is a file of another kind"
            raise InputError(
                f"The output is {path}, which {what}, and not {_NOUNS[kind]}. Choose another name, "
                "or delete it first."
            )


def _kind_of(path: Path) -> str | None:
    """None if the file holds no more than a placeholder."""
    with path.open("rb") as file:
        start = file.read(1024)
    if re.fullmatch(rb"[\w {}]{0,40}\s*", start):
        return None
    if format_ := format_of(path):
        return format_.split()[-1]
    if start.startswith((b"\x89PNG", b"%PDF")) or b"<svg" in start:
        return "picture"
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if "time.npy" in archive.namelist():
            return "paths"
    header = first_row(path)
    return next((kind for kind, column in _TABLES.items() if column in header), "other")


@contextmanager
def resumable(output: Path | None) -> Iterator[SavedWork | None]:
    """The work beside an output that is a file. The block must write that."""
    if not output or output == STDOUT or is_stream(output):
        yield None
        return
    with saved_work(output, lambda line: note(f"note: {line}"), [SavedWorkFormat1()]) as saved:
        yield saved
        if saved.others():
            note(
                f"note: {saved.root} holds work for another book or other settings, or in a later "
                "release's format. It was not used, and can be deleted."
            )


@contextmanager
def writing(path: Path, what: str) -> Iterator[BinaryIO]:
    """Says what it wrote, once it has."""
    if path == STDOUT:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with replacing(path) as file:
            yield file
    note(f"Wrote {what} to {'standard output' if path == STDOUT else path}.")


def write_table(
    path: Path, columns: Mapping[str, NDArray[Any]], table: Table = NO_TABLE, verbatim: bool = False
) -> None:
    if path == STDOUT and sys.stdout.isatty():
        table = _made_visible(table)
    rows = len(next(iter(columns.values())))
    with writing(path, counted(rows, "row")) as file:
        guarded = write_results(file, output_format(path, rows), columns, table, verbatim)
    if guarded:
        note(
            f"note: An apostrophe is put before {counted(guarded, 'cell')} that a spreadsheet "
            "would run as a formula. --verbatim, or an .xlsx output, leaves every cell as it is."
        )


def write_provenance(path: Path, content: Provenance) -> None:
    with writing(path, "the provenance") as file:
        file.write(provenance_file(content))


def write_picture(path: Path, figure: "Figure") -> None:
    plots.save(figure, path)
    note(f"Wrote the picture to {path}.")


def _made_visible(table: Table) -> Table:
    header = list(map(visible, table.header))
    columns = [
        [visible(c) if isinstance(c, str) else c for c in column] for column in table.columns
    ]
    return Table(table.source, header, columns, table.row_numbers)
