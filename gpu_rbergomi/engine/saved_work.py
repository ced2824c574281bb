"""Work saved beside an output as a run goes, so that the same command can carry on after a kill.

    OUTPUT.resume/lock
    OUTPUT.resume/v3-DIGEST/part-N.npz

The digest is of the run's key, so work that belongs to anything else is in another folder,
and is neither used nor harmed. Each shard carries the signature of the method that made its sums.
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
from gpu_rbergomi.engine.chunk import Chunk, State
from gpu_rbergomi.engine.fingerprint import Signature
from gpu_rbergomi.engine.pricer import Task
from gpu_rbergomi.engine.saved_format_2 import SavedWorkFormat2
from gpu_rbergomi.engine.worklist import Worklist

# A shard of saved work has this much of a worklist, so a later release must cut a worklist alike.
SHARD_SCENARIOS, SHARD_OPTIONS = 256, 4096

Folder: TypeAlias = str | os.PathLike[str] | None


class Shards:
    """Each archive is labelled with its folder, its chunk and its arrays."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def has(self, chunk: int) -> bool:
        return self._path(chunk).exists()

    def load(self, chunk: int) -> dict[str, NDArray[Any]] | None:
        """None if there is nothing, or only something damaged. The archive's checksums tell."""
        damage = OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile
        with suppress(*damage), self._path(chunk).open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    return None
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            if arrays.pop("belongs_to").tolist() == self._label(chunk, arrays):
                return arrays
        return None

    def save(self, chunk: int, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.folder.mkdir(exist_ok=True)
        with replacing(self._path(chunk)) as file:
            np.savez(file, allow_pickle=False, belongs_to=self._label(chunk, arrays), **arrays)

    def remove(self, chunk: int) -> None:
        """With the folder, if that leaves it empty."""
        self._path(chunk).unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def _label(self, chunk: int, arrays: Mapping[str, object]) -> list[str]:
        return [self.folder.name, str(chunk), *sorted(arrays)]

    def _path(self, chunk: int) -> Path:
        return self.folder / f"part-{chunk}.npz"


def shards_of(worklist: Worklist) -> list[slice]:
    """The scenarios of each."""
    return list(worklist.groups(SHARD_SCENARIOS, SHARD_OPTIONS))


class Format(Protocol):
    """A way in which work is saved, or was saved by an earlier release."""

    def folder(self, task: Task, backend: str) -> str | None:
        """The name of this run's folder. None if the format could not hold the run."""

    def read(self, arrays: State, task: Task) -> State:
        """A shard as today's format would have it. The task is that of the shard alone."""


class _Today:
    def folder(self, task: Task, backend: str) -> str:
        return saved_key.folder_name(task, backend)

    def read(self, arrays: State, task: Task) -> State:
        return arrays


class SavedRun:
    """Each of its chunks is made of whole shards."""

    def __init__(self, shards: Shards, signature: Signature, chunks: Sequence[Chunk]) -> None:
        self._shards, self.signature = shards, signature
        by_chunk = [shards_of(chunk.task.worklist) for chunk in chunks]
        firsts = accumulate(map(len, by_chunk), initial=0)
        self.numbered = [list(enumerate(*pair)) for pair in zip(by_chunk, firsts, strict=False)]
        """For each chunk, the number and the scenarios of each of its shards."""
        self._saved_at: dict[int, bytes] = {}

    def save(self, number: int, chunk: Chunk) -> None:
        """Those of its shards that have moved on."""
        for shard, scenarios in self.numbered[number]:
            finished = chunk.finished[chunk.task.worklist.span(scenarios)]
            mark = b"".join(
                a.tobytes()
                for a in (finished, chunk.done[scenarios], chunk.planned.steps[scenarios])
            )
            if self._saved_at.get(shard) != mark:
                self._shards.save(
                    shard, {**chunk.state(scenarios), "signature": np.array(self.signature)}
                )
                self._saved_at[shard] = mark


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

    def open(self, task: Task, backend: str, chunks: Sequence[Chunk]) -> SavedRun:
        """Brings the chunks of a run to where they were, as far as their work can still be used."""
        sources = self._sources(task, backend)
        self._opened |= {shards.folder for shards, _ in sources}
        self.has_read_an_earlier_format |= any(p.folder.exists() for p, _ in sources[1:])
        run = SavedRun(sources[0][0], fingerprint.signature(task.pricer), chunks)
        outdated = []
        damaged = 0
        for chunk, numbered in zip(chunks, run.numbered, strict=True):
            for number, scenarios in numbered:
                shard = task._replace(worklist=chunk.task.worklist.between(scenarios))
                loaded = ((shards.load(number), form) for shards, form in sources)
                state = next((form.read(arrays, shard) for arrays, form in loaded if arrays), None)
                if state is None:
                    damaged += any(shards.has(number) for shards, _ in sources)
                    continue
                self.note_resumed()
                if not run.signature.matches(Signature(*state["signature"])):
                    has_begun = state["done"][shard.worklist.option_scenario] > 0
                    outdated.append([state["finished"].sum(), has_begun[~state["finished"]].sum()])
                    state = {n: each for n, each in state.items() if not n.startswith("sums.")}
                chunk.restore(state, scenarios)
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

    def shards(self, name: str) -> Shards:
        """For what is saved whole, such as the fits of days."""
        folder = self.root / f"v2-{name}"
        self._opened.add(folder)
        return Shards(folder)

    def has(self, task: Task, backend: str) -> bool:
        return any(shards.folder.exists() for shards, _ in self._sources(task, backend))

    def _sources(self, task: Task, backend: str) -> list[tuple[Shards, Format]]:
        """Today's format comes first."""
        folders = ((form.folder(task, backend), form) for form in self._formats)
        return [(Shards(self.root / name), form) for name, form in folders if name]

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
    killed. Nor is it locked: a shard is written whole, and is the same whoever writes it."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"checkpoint is {folder!r:.60}, but must be the name of a folder.")
    try:
        root = Path(folder).expanduser()
        root.mkdir(parents=True, exist_ok=True)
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
