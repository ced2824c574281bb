"""The `rbergomi` command: its subcommands, and how failures become messages and exit codes."""

import io
import os
import sys
import warnings
from typing import Annotated, NoReturn

import typer

import gpu_rbergomi
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.cli import calibrate, check, price, risk, simulate, vix
from gpu_rbergomi.cli.display import note
from gpu_rbergomi.common.errors import AssumptionWarning, BackendError, InputError
from gpu_rbergomi.common.wording import in_a_shell

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("price")(price.command)
app.command("risk")(risk.command)
app.command("calibrate")(calibrate.command)
app.command("vix")(vix.command)
app.command("simulate")(simulate.command)
app.command("check")(check.command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gpu-rbergomi {gpu_rbergomi.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Monte Carlo pricing and calibration for the rough Bergomi model."""


@one_blas_thread
def main() -> None:
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    warnings.simplefilter("always", AssumptionWarning)  # whatever PYTHONWARNINGS says
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a narrow locale must not lose a finished run
    try:
        with in_a_shell():
            app(prog_name="rbergomi")
    except (InputError, BackendError) as error:
        _fail(str(error), 2)
    except OSError as error:
        _fail(f"{error.filename or 'the output'}: {error.strerror}.", 2)
    except MemoryError:
        _fail("Out of memory. Try fewer --threads or --steps, or a smaller book.", 2)


def _fail(message: str, code: int) -> NoReturn:
    note(f"error: {message}")
    # If stdout is what failed, Python's last flush of it would fail again, with a traceback.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)
