"""card.json: what was tried, on which machine, and what came of it."""

import hashlib
import json
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks.card.trial import ROOT

FORMAT = 1
Record = dict[str, Any]


def write_json(path: Path, content: object) -> None:
    """Whole or not at all, as the writer may be stopped at any time."""
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")
    draft.replace(path)


def read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}") from error
    keys = {"format", "machine", "sources", "stages"}
    if not isinstance(record, dict) or not keys <= record.keys() or record["format"] != FORMAT:
        raise ValueError(f"{path} is not a record that this version of tools/card.py wrote")
    return record


def add(path: Path, machine: Record, sources: Record, stages: Record) -> None:
    """Stages that were run before are kept, if that was on the same machine and sources."""
    with suppress(OSError, ValueError):
        if ((before := read(path))["machine"], before["sources"]) == (machine, sources):
            stages = before["stages"] | stages
    write_json(path, {"format": FORMAT, "machine": machine, "sources": sources, "stages": stages})


def sources(commit: str | None) -> Record:
    """The digest is of the product's own files, and so tells copies apart that have no history."""
    digest = hashlib.sha256()
    for package in "cpu_fallback", "gpu_rbergomi":
        for file in sorted((ROOT / package).rglob("*")):
            if file.suffix in (".py", ".h", ".cu", ".cpp"):
                digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    changes = _git("status", "--porcelain", "--untracked-files=no")
    return {
        "commit": commit or _git("rev-parse", "HEAD"),
        "has_uncommitted_changes": None if changes is None else bool(changes),
        "digest": digest.hexdigest()[:16] if (ROOT / "gpu_rbergomi").is_dir() else None,
    }


def _git(*arguments: str) -> str | None:
    if (ROOT / ".git").exists():  # or Git would answer for a repository further up
        with suppress(OSError, subprocess.SubprocessError):
            options: dict[str, Any] = {"cwd": ROOT, "stderr": subprocess.DEVNULL, "timeout": 30}
            return subprocess.check_output(["git", *arguments], **options).decode().strip()
    return None


def describe(machine: Record) -> str:
    if not machine:
        return "The machine could not be examined."
    host = f"{machine['cores']} cores of {machine['processor']}"
    if not machine["card"]:
        return f"No card, and {host}."
    driver = machine["driver"]["version"] or f"for CUDA {machine['driver']['cuda']}"
    return (
        f"{machine['card']['name']}, driver {driver}, CuPy {machine['versions']['cupy']}; {host}."
    )
