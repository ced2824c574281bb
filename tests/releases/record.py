"""Writes recorded/0.3. It runs only on that release, and shows how each file was made.

With the Python of an environment that has the release, from a checkout of it with this folder
copied in:

    python -m tests.releases.record

Releases 0.1 and 0.2 ran this file as it is in commits f1f656a and cac50c0.
"""

import json
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import releases
from tests.releases import cases, interface, live_cases

COMMIT, RECORDED = "cac50c0", releases.RECORDED["0.3"]

# The command as released, but that it saves after every batch and is killed at a chosen moment.
KILLED_COMMAND = """
import itertools, os, signal
from gpu_rbergomi.cli import main, outputs
from gpu_rbergomi.engine import run
from gpu_rbergomi.engine.saved_work import SavedRun

def kill(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def save_and_count(*arguments, save=SavedRun.save, count=itertools.count(1)):
    save(*arguments)
    if next(count) == {saves}:
        kill()

run.SECONDS_BETWEEN_SAVES, SavedRun.save, outputs.replacing = -1, save_and_count, kill
main.main()
"""


# The fit of many days, killed once it has saved two of them.
KILLED_FIT = """
import itertools, os, signal
from gpu_rbergomi.cli import main
from gpu_rbergomi.engine.saved_work import Pieces

def save_and_count(*arguments, save=Pieces.save, count=itertools.count(1)):
    save(*arguments)
    if next(count) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

Pieces.save = save_and_count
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
    for page in Path("README.md"), *Path("docs").glob("**/*.md"):
        blocks = re.findall(r"^```(?:python|sh)\n.*?^```\n", page.read_text(), re.M | re.S)
        if blocks:
            (RECORDED / "manual" / page.name).write_text("\n".join(blocks))


def record_commands():
    outcomes = {}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree("examples", Path(folder, "examples"))
        for command in live_cases.COMMANDS:
            done = python("-m", "gpu_rbergomi", *command.split(), folder=folder)
            header = done.stdout.partition("\n")[0].split(",")
            outcomes[command] = [done.returncode, header if "status" in header else []]
    write("commands.json", outcomes)


def record_killed_run(name, book, flags, saves):
    (folder := RECORDED / "killed" / name).mkdir(parents=True)
    (folder / "book.csv").write_text(book)
    shutil.copy(RECORDED / "curved.json", folder)
    python("-m", "gpu_rbergomi", *cases.killed_command(flags), folder=folder)
    (folder / "out.csv").rename(folder / "uninterrupted.csv")
    killed = python(
        "-c", KILLED_COMMAND.format(saves=saves), *cases.killed_command(flags), folder=folder
    )
    assert killed.returncode == -9, killed.stderr


def record_killed_fit():
    (folder := RECORDED / "killed" / "days").mkdir()
    live_cases.three_days().to_csv(folder / "days.csv", index=False)
    python("-m", "gpu_rbergomi", *live_cases.FIT_DAYS, folder=folder)
    (folder / "out.csv").rename(folder / "uninterrupted.csv")
    killed = python("-c", KILLED_FIT, *live_cases.FIT_DAYS, folder=folder)
    assert killed.returncode == -9, killed.stderr


def main():
    source = "gpu_rbergomi", "cpu_fallback", "docs", "examples"
    subprocess.run(["git", "diff", "--exit-code", COMMIT, "--", *source], check=True)
    shutil.copytree("examples", RECORDED / "examples")
    for name, content in interface.describe().items():
        write(f"{name}.json", content)
    record_manual()
    record_commands()
    calls = live_cases.FIXED | live_cases.MOVABLE
    write("answers.json", {name: cases.contents(call()) for name, call in calls.items()})
    for name, stored in live_cases.FILES.items():
        stored.save(RECORDED / f"{name}.json")
    objects = live_cases.objects()
    objects["calibration"].save_report(RECORDED / "report.json")
    (RECORDED / "objects.pickle").write_bytes(pickle.dumps(objects))
    write("objects.json", cases.contents(objects))
    for name, run in live_cases.KILLED_RUNS.items():
        record_killed_run(name, *run)
    record_killed_fit()


if __name__ == "__main__":
    main()
