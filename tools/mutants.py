"""Switches off each numerical safeguard in turn, and checks that the test named for it then fails.

    python tools/mutants.py [WORD ...]

The words choose the safeguards whose names hold one of them. mutants.toml lists them all. The work
is done on a copy, so the checkout is never changed.
"""

import ast
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
COPIED = "gpu_rbergomi", "cpu_fallback", "tests"
LINKED = "benchmarks", "emulator", "examples", "pyproject.toml"
TESTS_FAILED = 1  # pytest's exit code. Any other means that the test did not run to its end.


class Mutant(NamedTuple):
    file: str
    why: str
    test: str
    set: str = ""
    replace: tuple[str, str] | None = None

    @property
    def name(self) -> str:
        return f"{self.file}: {self.set or self.replace[0]}"

    def applied_to(self, source: str) -> str:
        if self.replace:
            old, new = self.replace
            if source.count(old) != 1:
                raise ValueError(f"{self.name}: this is there {source.count(old)} times, not once")
            return source.replace(old, new)
        constant, lines = self.set.partition(" = ")[0], source.splitlines()
        for statement in ast.parse(source).body:
            targets = ast.walk(statement.targets[0]) if isinstance(statement, ast.Assign) else ()
            if any(getattr(target, "id", "") == constant for target in targets):
                lines.insert(statement.end_lineno, self.set)
                return "\n".join(lines)
        raise ValueError(f"{self.name}: there is no such constant")


def mutants() -> list[Mutant]:
    listed = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return [Mutant(file, **entry) for file, entries in listed.items() for entry in entries]


def run_pytest(mutant: Mutant | None, arguments: list[str]) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        for name in COPIED:
            shutil.copytree(ROOT / name, Path(folder, name))
        for name in LINKED:
            Path(folder, name).symlink_to(ROOT / name)
        if mutant:
            path = Path(folder, "gpu_rbergomi", mutant.file)
            path.write_text(mutant.applied_to(path.read_text("utf-8")), "utf-8")
        command = [sys.executable, "-m", "pytest", "-qx", "--tb=line", "-k", "not cupy", *arguments]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def is_caught(mutant: Mutant) -> bool:
    caught = run_pytest(mutant, [f"tests/{mutant.test}"]).returncode == TESTS_FAILED
    print("caught  " if caught else "MISSED  ", mutant.name, flush=True)
    return caught


def main(words: list[str]) -> int:
    chosen = [each for each in mutants() if not words or any(word in each.name for word in words)]
    unchanged = run_pytest(None, sorted({f"tests/{mutant.test}" for mutant in chosen}))
    if unchanged.returncode:
        print(f"The tests must first pass with every safeguard on.\n{unchanged.stdout}")
        return 2
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        caught = sum(pool.map(is_caught, chosen))
    print(f"{caught} of {len(chosen)} were caught.")
    return 0 if caught == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
