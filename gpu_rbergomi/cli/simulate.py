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
from gpu_rbergomi.pricing.paths import LEVELS, simulate
from gpu_rbergomi.pricing.settings import DEFAULT_SEED
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.wording import counted


def command(
    maturity: Annotated[
        float | None, option("Paths", "T", "Simulate up to this many years, in equal steps.")
    ] = None,
    dates: Annotated[
        str | None,
        option(
            "Paths",
            "LIST",
            "Keep the paths only at these times in years, such as 0.25,0.5,1, instead of "
            "--maturity. These have far less grid bias.",
        ),
    ] = None,
    paths: Annotated[
        float, option("Paths", "N", "How many paths to make.", show_default=True)
    ] = 1000,
    steps: Annotated[
        int,
        option(
            "Paths",
            "N",
            "How many time steps to take. With --dates it is the least.",
            show_default=True,
        ),
    ] = 312,
    keep: Annotated[
        str,
        option(
            "Paths",
            "LIST",
            "The arrays to save. Add dw1,dw2 for the increments of the two Brownian motions.",
            show_default=True,
        ),
    ] = ",".join(LEVELS),
    antithetic: Annotated[
        bool, typer.Option("--antithetic", help="Follow each path by its mirror image.")
    ] = False,
    spot: Annotated[float, option("Market", "S", "Where the price starts.", show_default=True)] = 1,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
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
        Path | None,
        typer.Option(
            "-o", "--output", metavar="FILE.npz", help="Save the arrays in NumPy's format."
        ),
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
        dates=options.numbers("--dates", dates) or None,
        market=Market(spot, rate or 0, dividend or 0),
        keep=[name.strip() for name in keep.split(",")],
        antithetic=antithetic,
        seed=seed,
        backend=backend,
        dtype=dtype,
        threads=threads,
    )
    if output:
        with outputs.writing(output, counted(int(paths), "path")) as file:
            np.savez(file, allow_pickle=False, time=found.time, **found.on_host().arrays())
    if plot:
        outputs.write_picture(plot, plots.plot_paths(found))
