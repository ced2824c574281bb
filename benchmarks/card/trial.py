"""Runs a stage's programs: from this checkout, into its log, and within its time."""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TextIO

ROOT = Path(__file__).resolve().parents[2]

# Python runs a module of this name as it starts. So every process has the emulator, as every one
# would have a card, and a rehearsal runs the very commands of a real trial.
_SITECUSTOMIZE = """\
import emulator

if why := emulator.why_unavailable():
    raise RuntimeError(f"There is no emulator, as {why}.")
emulator.install()
emulator.machine.inexact = True
"""


class OutOfTime(Exception):
    pass


class Done(NamedTuple):
    code: int
    printed: str

    @property
    def last_line(self) -> str:
        return self.printed.strip().rpartition("\n")[2].strip("= ").replace("|", "/")[:200]


class Trial:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.machine: dict[str, Any] = {}
        """What machine.py has found."""
        self.results: dict[str, Any] = {}
        """Of the stage in hand, for the record."""
        self._log: TextIO | None = None
        self._deadline = 0.0
        if options.emulator:
            (scratch / "sitecustomize.py").write_text(_SITECUSTOMIZE)

    @contextmanager
    def stage(self, log: Path) -> Iterator[None]:
        self._deadline, self.results = time.monotonic() + 60 * self.options.minutes, {}
        with log.open("w", encoding="utf-8", buffering=1) as self._log:
            yield

    def show(self, text: str) -> None:
        print(text, end="", flush=True)
        if self._log:
            self._log.write(text)

    def python(self, *arguments: object, **options: Any) -> Done:
        return self.run(sys.executable, "-P", *arguments, **options)

    def module(self, name: str, *arguments: object, **variables: str) -> Done:
        """One of this package, which writes its results to a file as it goes. They are kept even
        if it fails or is stopped."""
        file = self.scratch / f"{name}.json"
        try:
            return self.python("-m", f"benchmarks.card.{name}", file, *arguments, **variables)
        finally:
            with suppress(FileNotFoundError):
                self.results = json.loads(file.read_text("utf-8"))

    def run(
        self, *command: object, folder: Path | None = None, is_quiet: bool = False, **variables: str
    ) -> Done:
        """Raises OutOfTime when the stage's time is up. Nothing that it started outlives it."""
        process = subprocess.Popen(
            [str(word) for word in command],
            cwd=folder,
            env=self._environment() | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=None if self.options.plain else subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )
        lines: list[str] = []

        def read() -> None:
            assert process.stdout
            with process.stdout:
                for line in process.stdout:
                    lines.append(line)
                    if not is_quiet:
                        self.show(line)

        reader = threading.Thread(target=read, daemon=True)
        reader.start()
        try:
            process.wait(max(self._deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            raise OutOfTime from None
        finally:
            _kill_with_its_children(process)
            reader.join(10)
        return Done(process.returncode, "".join(lines))

    def _environment(self) -> dict[str, str]:
        folders = [ROOT, self.scratch, os.environ.get("PYTHONPATH")]
        path = os.pathsep.join(str(folder) for folder in folders if folder)
        # Under CI a skipped test fails, and a borrowed machine lacks what some tests need.
        inherited = {name: value for name, value in os.environ.items() if name != "CI"}
        return inherited | {"PYTHONPATH": path, "PYTHONUTF8": "1", "PYTHONUNBUFFERED": "1"}


def _kill_with_its_children(process: subprocess.Popen[str]) -> None:
    if sys.platform == "win32":
        process.kill()
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
