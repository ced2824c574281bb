"""A folder of saved work on disk: a NumPy archive for each part, which is whole or is not used."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.storage import replacing


class Pieces:
    """Each archive is labelled with its folder, its part and its arrays."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def has(self, part: int) -> bool:
        return self._path(part).exists()

    def load(self, part: int) -> dict[str, NDArray[Any]] | None:
        """None if there is nothing, or only something damaged. The archive's checksums tell."""
        damage = OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile
        with suppress(*damage), self._path(part).open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    return None
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            if arrays.pop("belongs_to").tolist() == self._label(part, arrays):
                return arrays
        return None

    def save(self, part: int, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.folder.mkdir(exist_ok=True)
        with replacing(self._path(part)) as file:
            np.savez(file, allow_pickle=False, belongs_to=self._label(part, arrays), **arrays)

    def _label(self, part: int, arrays: Mapping[str, object]) -> list[str]:
        return [self.folder.name, str(part), *sorted(arrays)]

    def _path(self, part: int) -> Path:
        return self.folder / f"part-{part}.npz"
