"""`rbergomi vix`."""

import sys
from typing import Annotated

import numpy as np
import typer

from gpu_rbergomi.cli import display, options, outputs
from gpu_rbergomi.cli.options import option
from gpu_rbergomi.pricing.settings import DEFAULT_SEED
from gpu_rbergomi.pricing.vix.price import DEFAULT_PATHS, DEFAULT_WINDOW, price_vix
from gpu_rbergomi.products.status import Status


def command(
    context: typer.Context,
    maturity: Annotated[list[float], option("Options", "T", "In years. It may be repeated.")],
    strike: Annotated[
        list[float] | None, option("Options", "K", "0.2 for 20, or repeated. Default: the future.")
    ] = None,
    kind: Annotated[str, option("Options", "SIDE", "otm (the default), call or put.")] = "otm",
    window: Annotated[float, option("Options", "YEARS", "Default: 30 days.")] = DEFAULT_WINDOW,
    model: options.Model = None,
    hurst: options.Hurst = None,
    eta: options.Eta = None,
    rho: options.Rho = None,
    xi: options.Xi = None,
    paths: Annotated[
        float, option("Accuracy", "N", "To simulate, unless --tol is given.", show_default=True)
    ] = DEFAULT_PATHS,
    tol: Annotated[float | None, option("Accuracy", "T", "95% bound on each vol's error.")] = None,
    max_paths: options.MaxPaths = None,
    backend: options.Backend = "auto",
    seed: options.Seed = DEFAULT_SEED,
    threads: options.Threads = None,
    devices: options.Devices = None,
    scheduler: options.Scheduler = None,
    output: options.TableOutput = None,
) -> None:
    """Price VIX futures, and options at every strike for every maturity."""
    chosen = options.whole_model(model, hurst, eta, 0.0 if rho is None and not model else rho, xi)
    outputs.check({"prices": output}, inputs=[model])
    source = context.get_parameter_source("paths")
    with options.dask_client(scheduler) as executor, display.progress_bar("Pricing") as progress:
        result = price_vix(
            chosen,
            np.array(maturity)[:, None],
            strike=strike or None,
            kind=kind,
            window=window,
            paths=DEFAULT_PATHS if source and source.name == "DEFAULT" else paths,
            tol=tol,
            max_paths=max_paths,
            backend=backend,
            seed=seed,
            threads=threads,
            devices=options.devices(devices),
            executor=executor,
            progress=progress,
        )
    found = result.columns()
    if output or not sys.stdout.isatty():
        outputs.write_table(output or outputs.STDOUT, found)
    else:
        label, *columns = (
            display.Column("stderr" if "stderr" in name else name, list(map(_cell, values)))
            for name, values in found.items()
        )
        display.show(label, [columns])
    display.note(
        f"{result.paths:,} paths in {result.seconds:.2f} s on the {result.backend} back end."
    )
    raise typer.Exit(0 if (result.status == Status.OK.value).all() else 1)


def _cell(value: float | str) -> str:
    return value if isinstance(value, str) else display.or_dash(value, ".4g")
