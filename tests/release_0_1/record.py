"""Writes recorded/. It is kept to show how each file was made, and runs only on release 0.1.

With the Python of an environment that has that release, from a checkout of it with this folder
copied in:

    python -m tests.release_0_1.record
"""

import json
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.release_0_1 import RECORDED, cases, interface

SOURCE_DIGEST = "0ab15e261842c04345c8c89afb87803d18cf78d1bd55a3db904f11be8e35e332"

# The command as released, but that it saves after every batch and is killed at a chosen moment.
KILLED_COMMAND = """
import itertools, os, signal
from gpu_rbergomi import engine
from gpu_rbergomi.cli import main, price
from gpu_rbergomi.files.saved_work import SavedWork

def kill(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def save_and_count(*arguments, save=SavedWork.save, count=itertools.count(1)):
    save(*arguments)
    if next(count) == {saves}:
        kill()

engine._SECONDS_BETWEEN_SAVES, SavedWork.save, price.replacing = -1, save_and_count, kill
main.main()
"""


def write(name, content):
    """As JSON, with a line for each entry."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (RECORDED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def python(*arguments, folder):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


def record_manual():
    (RECORDED / "manual").mkdir()
    for page in Path("README.md"), *Path("docs").glob("*.md"):
        blocks = re.findall(r"^```(?:python|sh)\n.*?^```\n", page.read_text(), re.M | re.S)
        if blocks:
            (RECORDED / "manual" / page.name).write_text("\n".join(blocks))


def record_commands():
    outcomes = {}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree("examples", Path(folder, "examples"))
        for command in cases.COMMANDS:
            done = python("-m", "gpu_rbergomi", *command.split(), folder=folder)
            header = done.stdout.partition("\n")[0].split(",")
            outcomes[command] = [done.returncode, header if "status" in header else []]
    write("commands.json", outcomes)


def record_killed_run(name, book, saves):
    (folder := RECORDED / "killed" / name).mkdir(parents=True)
    (folder / "book.csv").write_text(book)
    shutil.copy(RECORDED / "curved.json", folder)
    python("-m", "gpu_rbergomi", *cases.killed_command(name), folder=folder)
    (folder / "out.csv").rename(folder / "uninterrupted.csv")
    killed = python(
        "-c", KILLED_COMMAND.format(saves=saves), *cases.killed_command(name), folder=folder
    )
    assert killed.returncode == -9, killed.stderr


def main():
    from gpu_rbergomi import fingerprint

    assert fingerprint.of_code() == SOURCE_DIGEST, "This is not release 0.1."
    shutil.copytree("examples", RECORDED / "examples")
    for name, content in interface.describe().items():
        write(f"{name}.json", content)
    record_manual()
    record_commands()
    calls = cases.FIXED | cases.MOVABLE
    write("answers.json", {name: cases.contents(call()) for name, call in calls.items()})
    for name, model in cases.MODELS.items():
        model.save(RECORDED / f"{name}.json")
    objects = cases.objects()
    (RECORDED / "objects.pickle").write_bytes(pickle.dumps(objects))
    write("objects.json", cases.contents(objects))
    for name, (book, _, saves) in cases.KILLED_RUNS.items():
        record_killed_run(name, book, saves)


if __name__ == "__main__":
    main()
