"""`rbergomi simulate`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpu_rbergomi import plots
from gpu_rbergomi.cli import options, outputs
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.pricing.paths import simulate
from gpu_rbergomi.pricing.settings import DEFAULT_SEED
from gpu_rbergomi.wording import counted


def command(
    maturity: Annotated[float, option("Paths", "T", "In years.")],
    paths: Annotated[float, option("Paths", "N", "How many.", show_default=True)] = 1000,
    steps: Annotated[int, option("Paths", "N", "To the maturity.", show_default=True)] = 312,
    model: options.Model = None,
    hurst: options.Hurst = None,
    eta: options.Eta = None,
    rho: options.Rho = None,
    xi: options.Xi = None,
    backend: options.Backend = "auto",
    dtype: options.Dtype = None,
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE.npz", help="Save the arrays.")
    ] = None,
    plot: options.Plot = None,
) -> None:
    """Simulate paths of the Volterra process, the variance and the price."""
    if not plot and not output:
        raise InputError("Give -o FILE.npz to save the paths, or --plot FILE to draw them.")
    if output == outputs.STDOUT and sys.stdout.isatty():
        raise InputError("The paths are binary, so -o - needs a pipe or a file, not a terminal.")
    if output and output != outputs.STDOUT and output.suffix != ".npz":
        raise InputError(f"The output is {output}, but must end in .npz.")
    outputs.check({"paths": output, "picture": plot}, inputs=[model])
    chosen = options.whole_model(model, hurst, eta, rho, xi)
    found = simulate(
        chosen,
        maturity,
        paths=paths,
        steps=steps,
        seed=seed,
        backend=backend,
        dtype=dtype,
        threads=threads,
    )
    if output:
        with outputs.writing(output, counted(len(found.price), "path")) as file:
            np.savez(file, allow_pickle=False, **found.on_host()._asdict())
    if plot:
        outputs.write_picture(plot, plots.plot_paths(found))
