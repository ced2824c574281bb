"""tools/card.py as on a borrowed machine: a copy with no history and nothing built, and a Python
that has neither the project nor all its dependencies. The emulator stands in for the card.

`make test-card` runs this file. Its name keeps it out of `make test`, as it needs that Python.
"""

import json
import os
import re

from benchmarks.calls import EXAMPLES, SPX
from emulator.build import CACHE
from tests.support import ROOT, copy_project, run, succeed

PYTHON = ROOT / ".venv-bare/bin/python"


def test_the_python_has_only_what_a_borrowed_machine_would(tmp_path):
    names = "gpu_rbergomi", "openpyxl", "dask", "py_lets_be_rational", "threadpoolctl", "cupy"
    code = f"from importlib.util import find_spec; print(*filter(find_spec, {names}))"
    assert succeed(PYTHON, "-c", code, cwd=tmp_path).stdout == "cupy\n"


def test_every_stage_runs_from_a_bare_copy(tmp_path):
    copy, out = copy_project(tmp_path / "copy"), tmp_path / "out"
    chain = SPX.resolve() if SPX.exists() else EXAMPLES / "chain.csv"
    done = run(
        *(PYTHON, copy / "tools/card.py", "--emulator", "--quick", "--minutes", 20),
        *("--chain", chain, "--commit", "abc1234", "-o", out),
        cwd=tmp_path,
        env=os.environ | {"RBERGOMI_EMULATOR_CACHE": str(CACHE), "PIP_NO_INDEX": "1"},
        timeout=1700,
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr
    assert "Compiling the native back end" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("| profile | skipped |")
    assert len(list(out.iterdir())) == 8

    record = json.loads((out / "card.json").read_text("utf-8"))
    machine, stages = record["machine"], record["stages"]
    assert (machine["is_emulated"], record["sources"]["commit"]) == (True, "abc1234")
    assert machine["versions"]["python"].startswith("3.12.")
    assert machine["versions"]["numpy"].startswith("2.5.")
    assert [stage["verdict"] for stage in stages.values()] == ["ok"] * 5 + ["skipped"] * 2
    assert int(re.match(r"(\d+) passed", stages["tests"]["summary"])[1]) > 300
    assert len(stages["job"]["results"]["gaps"]) == 7
    for call in stages["calls"]["results"]["calls"].values():
        assert call.keys() == {"seconds", "native_seconds", "first_seconds"}
