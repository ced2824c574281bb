"""Runs the `rbergomi` command in a process of its own."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from gpu_rbergomi.cli.main import main

# Importing these takes longer than most commands do.
_HEAVY = [
    "gpu_rbergomi.cli.main",
    "matplotlib.figure",
    "scipy.interpolate",
    "scipy.optimize",
    "scipy.linalg",
]


def in_a_new_python(arguments, largest_file=None, **options):
    start = ["-m", "gpu_rbergomi"]
    if largest_file:
        # The child limits itself. A preexec_fn would fork this process, threads and all.
        limit = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({largest_file},) * 2)"
        # With -B, as some Pythons would keep bytecode that the limit has cut short.
        start = ["-B", "-c", f"{limit}; from gpu_rbergomi.cli.main import main; main()"]
    options = {"capture_output": True, "text": True, "timeout": 900} | options
    return subprocess.run([sys.executable, *start, *arguments], **options)


def in_a_fork(arguments, cwd=None):
    """Of a server that has done nothing but import, and so has no emulator and no test's mocks."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        given = arguments, Path(cwd or ".").absolute(), dict(os.environ), outputs
        process = _server().Process(target=_run, args=given)
        process.start()
        try:
            process.join()
        finally:
            process.kill()
        printed = (path.read_text("utf-8") for path in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *printed)


@cache
def _server():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_HEAVY)
    return context


def _run(arguments, folder, environment, outputs):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["rbergomi", *arguments]
    main()
