"""`rbergomi simulate`."""

import sys
from typing import Any

import numpy as np

from gpu_rbergomi import plots
from gpu_rbergomi.cli import outputs
from gpu_rbergomi.cli.options import MODEL, Typed, whole_model, with_flags
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import taken_by
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.pricing.paths import LEVELS, simulate
from gpu_rbergomi.products.market import Market


@with_flags(
    f"{MODEL} maturity spot rate dividend output plot",
    simulate,
    without="market instruments tol",
    maturity={"takes": float, "help": "Simulate up to this many years, in equal steps."},
    paths={"default": 1000, "help": "How many paths to make."},
    steps={"help": "How many time steps to take. With --dates it is the least."},
    keep={"default": ",".join(LEVELS)},
    spot={"default": 1, "help": "Where the price starts."},
    output={"help": "Save the arrays in NumPy's format, as FILE.npz."},
)
def command(given: Typed) -> None:
    """Simulate paths of the Volterra process, the variance and the price."""
    output, plot = given["output"], given["plot"]
    if not plot and not output:
        raise InputError("Give -o FILE.npz to save the paths, or --plot FILE to draw them.")
    if output == outputs.STDOUT and sys.stdout.isatty():
        raise InputError("The paths are binary, so -o - needs a pipe or a file, not a terminal.")
    if output and output != outputs.STDOUT and output.suffix != ".npz":
        raise InputError(f"The output is {output}, but must end in .npz.")
    outputs.check({"paths": output, "picture": plot}, [given["model"]])
    market = Market(given["spot"], given["rate"] or 0, given["dividend"] or 0)
    keywords: dict[str, Any] = {
        "market": market,
        "keep": [name.strip() for name in given["keep"].split(",")],
    }
    paths = simulate(whole_model(given), given["maturity"], **taken_by(simulate, given) | keywords)
    if output:
        with outputs.writing(output, counted(int(given["paths"]), "path")) as file:
            np.savez(file, allow_pickle=False, time=paths.time, **paths.on_host().arrays())
    if plot:
        outputs.write_picture(plot, plots.plot_paths(paths))
