"""Prints the reproduction's main tables, without its times and its pictures."""

import contextlib
import io
import tempfile
from pathlib import Path

from benchmarks import markdown
from benchmarks.reproduce import calibration, errors, smiles
from benchmarks.reproduce.study import Study
from gpu_rbergomi.backends import select_backend

# Each table by one of its headings: a title for it, and the places of the columns to keep.
_TABLES = {
    "printed vol": ("Table 2: implied vols in percent, with 95% intervals", [0, 1, 4, 5, 6]),
    "our S": ("Table 3: the deviation S of a vol on 1,000 paths, in vol points", [0, 1, 2, 3]),
    "S with pairs": ("The same, for two ways to mirror a path", [0, 1, 2, 3, 4]),
    "true ρ": ("The mean and deviation of 100 fits to 19 strikes, on 1,000 paths", [0, 1, 2, 3, 4]),
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        study = Study(Path(folder), select_backend("auto"), share=1.0)
        for section in smiles.table_2, errors.draw, calibration.draw:
            section(study)
    for header, rows in study.tables:
        for title, kept in (_TABLES[heading] for heading in header if heading in _TABLES):
            titles, *cells = ([row[place] for place in kept] for row in (header, *rows))
            print(f"**{title}**\n\n{markdown.table(titles, cells)}\n")


if __name__ == "__main__":
    main()
