"""Work saved beside an output as a run goes, so that the same command can carry on after a kill.

    OUTPUT.resume/lock
    OUTPUT.resume/v1-FINGERPRINT/part-N.npz

The fingerprint covers everything that decides a price, so work that belongs to anything else is
in another folder, and is neither used nor harmed.
"""

import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.atomic import replacing

FORMAT_VERSION = 1


class SavedWork:
    """Implements `engine.Store`."""

    def __init__(self, root: Path) -> None:
        self.root, self._folder = root, root
        self._opened: set[Path] = set()
        self.resumed = 0
        """How many parts were found."""

    def open(self, fingerprint: str) -> None:
        self._folder = self.root / f"v{FORMAT_VERSION}-{fingerprint[:32]}"
        self._opened.add(self._folder)  # Greeks and deltas make one command several runs

    def load(self, part: int) -> dict[str, NDArray[Any]] | None:
        """None if there is nothing, or only something damaged. The archive's checksums tell."""
        damage = OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile
        with suppress(*damage), self._path(part).open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    return None
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            if arrays.pop("belongs_to").tolist() == [self._folder.name, str(part), *sorted(arrays)]:
                self.resumed += 1
                return arrays
        return None

    def save(self, part: int, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._folder.mkdir(exist_ok=True)
        label = np.array([self._folder.name, str(part), *sorted(arrays)])
        with replacing(self._path(part)) as file:
            np.savez(file, allow_pickle=False, belongs_to=label, **arrays)

    def discard(self) -> None:
        for folder in self._opened:
            shutil.rmtree(folder, ignore_errors=True)

    def others(self) -> bool:
        """Whether there is saved work of another book, other settings or another version."""
        return any(folder not in self._opened for folder in self.root.glob("v*"))

    def _path(self, part: int) -> Path:
        return self._folder / f"part-{part}.npz"


@contextmanager
def saved_work(output: Path) -> Iterator[SavedWork]:
    """Held by one run at a time. If the block ends well, its work is no longer needed."""
    root = output.with_name(output.name + ".resume")
    root.mkdir(exist_ok=True)
    lock = FileLock(root / "lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another run is writing {output}. Wait for it, or choose another."
        ) from None
    try:
        for draft in output.parent.glob(f".{escape(output.name)}.????????.tmp"):  # of a killed run
            draft.unlink()
        work = SavedWork(root)
        yield work
        work.discard()
    finally:
        with suppress(OSError):
            for folder in root.glob("v*"):
                with suppress(OSError):
                    folder.rmdir()  # only if it is empty
            if not any(root.glob("v*")):
                shutil.rmtree(root)
        lock.release()
