"""Reproduces the paper's figures and tables, with our numbers beside the printed ones."""

import argparse
import sys
from pathlib import Path

import gpu_rbergomi as rb
from benchmarks.reproduce import calibration, errors, paths, smiles
from benchmarks.reproduce.study import Study
from gpu_rbergomi.backends import BACKENDS, select_backend
from gpu_rbergomi.plots import check_plottable


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("build/paper"), help="default: build/paper"
    )
    parser.add_argument("--backend", choices=["auto", *BACKENDS], default="auto")
    parser.add_argument("--quick", action="store_true", help="a 25th of the paper's samples")
    arguments = parser.parse_args()
    try:
        check_plottable()
        backend = select_backend(arguments.backend)
        arguments.output.mkdir(parents=True, exist_ok=True)
    except (rb.InputError, rb.BackendError, OSError) as error:
        sys.exit(f"error: {error}")

    study = Study(arguments.output, backend, share=0.04 if arguments.quick else 1.0)
    study.say("# The paper, reproduced")
    study.say(
        "R. McCrickerd and M. S. Pakkanen, *Turbocharging Monte Carlo pricing for the rough "
        "Bergomi model* (2018). Figures and tables have its numbering, and *printed* values are "
        "quoted from it. Unless stated, H = 0.07 (its α = −0.43), η = 1.9, ξ = 0.235², and each "
        f"maturity has 312 steps. Ours are from gpu-rbergomi {rb.__version__} on the "
        f"{backend.name} back end ({backend.describe()})."
    )
    if arguments.quick:
        study.say("**This is a quick run**, so our numbers are five times as noisy as usual.")
    for section in paths.draw, smiles.draw, smiles.table_2, errors.draw, calibration.draw:
        section(study)
    print(f"The report and its pictures are in {study.save()}.", file=sys.stderr)


if __name__ == "__main__":
    main()
