"""Work saved beside an output as a run goes, so that the same command can carry on after a kill.

    OUTPUT.resume/lock
    OUTPUT.resume/v3-DIGEST/part-N.npz

The digest is of the run's key, so work that belongs to anything else is in another folder,
and is neither used nor harmed. Each piece carries the signature of the method that made its sums.
"""

import logging
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from glob import escape
from itertools import accumulate
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.storage import replacing
from gpu_rbergomi.engine import fingerprint, saved_key
from gpu_rbergomi.engine.fingerprint import Signature
from gpu_rbergomi.engine.part import Part, State
from gpu_rbergomi.engine.pricer import Task
from gpu_rbergomi.engine.saved_format_2 import SavedWorkFormat2
from gpu_rbergomi.engine.worklist import Worklist

# A piece of saved work has this much of a worklist, so a later release must cut a worklist alike.
PIECE_SCENARIOS, PIECE_OPTIONS = 256, 4096

Folder: TypeAlias = str | os.PathLike[str] | None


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

    def remove(self, part: int) -> None:
        """With the folder, if that leaves it empty."""
        self._path(part).unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def _label(self, part: int, arrays: Mapping[str, object]) -> list[str]:
        return [self.folder.name, str(part), *sorted(arrays)]

    def _path(self, part: int) -> Path:
        return self.folder / f"part-{part}.npz"


def pieces_of(worklist: Worklist) -> list[slice]:
    """The scenarios of each."""
    return list(worklist.groups(PIECE_SCENARIOS, PIECE_OPTIONS))


class Format(Protocol):
    """A way in which work is saved, or was saved by an earlier release."""

    def folder(self, task: Task, backend: str) -> str | None:
        """The name of this run's folder. None if the format could not hold the run."""

    def read(self, arrays: State, task: Task) -> State:
        """A piece as today's format would have it. The task is that of the piece alone."""


class _Today:
    def folder(self, task: Task, backend: str) -> str:
        return saved_key.folder_name(task, backend)

    def read(self, arrays: State, task: Task) -> State:
        return arrays


class SavedRun:
    """Each of its parts is made of whole pieces."""

    def __init__(self, pieces: Pieces, signature: Signature, parts: Sequence[Part]) -> None:
        self._pieces, self.signature = pieces, signature
        by_part = [pieces_of(part.task.worklist) for part in parts]
        firsts = accumulate(map(len, by_part), initial=0)
        self.numbered = [list(enumerate(*pair)) for pair in zip(by_part, firsts, strict=False)]
        """For each part, the number and the scenarios of each of its pieces."""
        self._saved_at: dict[int, bytes] = {}

    def save(self, number: int, part: Part) -> None:
        """Those of its pieces that have moved on."""
        for piece, own in self.numbered[number]:
            finished = part.finished[part.task.worklist.span(own)]
            mark = b"".join(a.tobytes() for a in (finished, part.done[own], part.effort.steps[own]))
            if self._saved_at.get(piece) != mark:
                self._pieces.save(piece, {**part.state(own), "signature": np.array(self.signature)})
                self._saved_at[piece] = mark


class SavedWork:
    """That of one command, which Greeks and deltas make several runs. `say` tells the user what
    became of the work that was found. Folders of format 2, and of those that are `earlier` still,
    are read and never written."""

    def __init__(
        self, root: Path, say: Callable[[str], None], earlier: Sequence[Format] = ()
    ) -> None:
        self.root, self._say = root, say
        self._formats: list[Format] = [_Today(), SavedWorkFormat2(), *earlier]
        self._opened: set[Path] = set()
        self._said: set[str] = set()
        self.has_read_an_earlier_format = False

    def open(self, task: Task, backend: str, parts: Sequence[Part]) -> SavedRun:
        """Brings the parts of a run to where they were, as far as their work can still be used."""
        sources = self._sources(task, backend)
        self._opened |= {pieces.folder for pieces, _ in sources}
        self.has_read_an_earlier_format |= any(p.folder.exists() for p, _ in sources[1:])
        run = SavedRun(sources[0][0], fingerprint.signature(task.pricer), parts)
        outdated, damaged = [], 0
        for part, numbered in zip(parts, run.numbered, strict=True):
            for number, own in numbered:
                piece = task._replace(worklist=part.task.worklist.between(own))
                loaded = ((pieces.load(number), form) for pieces, form in sources)
                state = next((form.read(arrays, piece) for arrays, form in loaded if arrays), None)
                if state is None:
                    damaged += any(pieces.has(number) for pieces, _ in sources)
                    continue
                self.note_resumed()
                if not run.signature.matches(Signature(*state["signature"])):
                    has_begun = state["done"][piece.worklist.option_scenario] > 0
                    outdated.append([state["finished"].sum(), has_begun[~state["finished"]].sum()])
                    state = {n: each for n, each in state.items() if not n.startswith("sums.")}
                part.restore(state, own)
        if damaged:
            self._say(f"Saved pieces that were damaged, and are done again: {damaged:,}.")
        if outdated:
            kept, lost = np.sum(outdated, axis=0)
            self._say(
                f"The work on {task.accuracy.purpose.words} was saved by a version that "
                f"simulates differently. Finished options kept as they were: {kept:,}. "
                f"Unfinished ones begun again: {lost:,}."
            )
        return run

    def pieces(self, name: str) -> Pieces:
        """For what is saved whole, such as the fits of days."""
        self._opened.add(folder := self.root / f"v2-{name}")
        return Pieces(folder)

    def has(self, task: Task, backend: str) -> bool:
        return any(pieces.folder.exists() for pieces, _ in self._sources(task, backend))

    def _sources(self, task: Task, backend: str) -> list[tuple[Pieces, Format]]:
        """Today's format comes first."""
        folders = ((form.folder(task, backend), form) for form in self._formats)
        return [(Pieces(self.root / name), form) for name, form in folders if name]

    def note_resumed(self) -> None:
        self.say_once(f"Resumed from the work saved in {self.root}.")

    def say_once(self, line: str) -> None:
        if line not in self._said:
            self._say(line)
        self._said.add(line)

    def discard(self) -> None:
        for folder in self._opened:
            shutil.rmtree(folder, ignore_errors=True)

    def others(self) -> bool:
        """Whether there is saved work of another book, other settings or a later format."""
        return any(folder not in self._opened for folder in self.root.glob("v*"))


def checkpoint_in(folder: Folder) -> SavedWork | None:
    """A Python call's work. It is kept, as the result may not have been saved when the program is
    killed. Nor is it locked: a piece is written whole, and is the same whoever writes it."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"checkpoint is {folder!r:.60}, but must be the name of a folder.")
    try:
        (root := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"checkpoint is {folder}, but no folder can be made there: {error.strerror}."
        ) from None
    return SavedWork(root, logging.getLogger("gpu_rbergomi").info)


@contextmanager
def saved_work(
    output: Path, say: Callable[[str], None], earlier: Sequence[Format]
) -> Iterator[SavedWork]:
    """Held by one run at a time. If the block ends well, its work is no longer needed."""
    from filelock import FileLock, Timeout  # which pricing alone does not need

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
        work = SavedWork(root, say, earlier)
        yield work
        work.discard()
    finally:
        for folder in root.glob("v*"):
            with suppress(OSError):
                folder.rmdir()  # only if it is empty
        # Windows deletes no file that is open. So there the lock is released first, and a run that
        # takes it at that moment keeps it. Elsewhere the same is true only of the other order.
        if os.name == "nt":
            lock.release()
        if not any(root.glob("v*")):
            shutil.rmtree(root, ignore_errors=True)
        lock.release()
