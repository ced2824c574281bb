"""`rbergomi simulate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpu_rbergomi import plots
from gpu_rbergomi.atomic import replacing
from gpu_rbergomi.cli import options
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.errors import InputError
from gpu_rbergomi.pricing.paths import simulate
from gpu_rbergomi.pricing.settings import DEFAULT_SEED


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
    if output and output.suffix != ".npz":
        raise InputError(f"The output is {output}, but must end in .npz.")
    options.check_outputs(output, plot, inputs=[model])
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
        with replacing(output) as file:
            np.savez(file, allow_pickle=False, **found.on_host()._asdict())
    if plot:
        plots.save(plots.plot_paths(found), plot)
