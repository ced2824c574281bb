"""`rbergomi check`."""

import platform
from collections.abc import Iterator
from importlib import metadata
from typing import Annotated

import typer

import gpu_rbergomi
from gpu_rbergomi.backends import BACKENDS, Backend, select_backend
from gpu_rbergomi.backends.cuda.probe import device_count, gpu_is_present
from gpu_rbergomi.backends.threads import usable_cores
from gpu_rbergomi.common.errors import BackendError
from gpu_rbergomi.common.rules import checked_choice
from gpu_rbergomi.pricing.selfcheck import examine


def command(
    backend: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Check only cupy, native or numpy, and fail if it cannot run."
        ),
    ] = None,
) -> None:
    """Show which back ends work here, and whether they give the right answers.

    Send its output with any bug report. Exits with 1 on a wrong answer or a GPU that does not work.
    """
    names = BACKENDS if backend is None else [checked_choice("--backend", backend, BACKENDS)]
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("NumPy", "SciPy"))
    print(
        f"gpu-rbergomi {gpu_rbergomi.__version__}, Python {platform.python_version()}, {libraries}"
    )
    print(f"{platform.platform()}, {usable_cores()} usable cores")
    working = []
    failures = 0
    for name in names:
        for instance in _instances(name):
            if isinstance(instance, BackendError):
                is_broken = name == "cupy" and gpu_is_present()
                state = (
                    "FAIL, there is a GPU but it does not work" if is_broken else "not available"
                )
                print(f"\n{name}: {state}\n  {str(instance).split(': ', 1)[1]}")
                failures += is_broken or backend is not None
                continue
            working.append(name)
            print(f"\n{name}: {instance.describe()}", flush=True)
            for check, passed, detail in examine(instance):
                print(f"  {'ok  ' if passed else 'FAIL'}  {check}: {detail}", flush=True)
                failures += not passed
    print(f"\n{failures} FAILED." if failures else "\nAll checks passed.", end="")
    print(f" The back end auto is {working[0]}." if backend is None else "")
    raise typer.Exit(1 if failures else 0)


def _instances(name: str) -> Iterator[Backend | BackendError]:
    """Each GPU is checked by itself, as one of several may be faulty."""
    try:
        devices = range(device_count()) if name == "cupy" else [None]
    except BackendError as error:
        yield error
        return
    for device in devices:
        try:
            yield select_backend(name, device)
        except BackendError as error:
            yield error
