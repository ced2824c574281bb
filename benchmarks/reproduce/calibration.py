"""Figure 10: many calibrations of ρ and η to one smile, on 1,000 paths each."""

import warnings

import numpy as np

import gpu_rbergomi as rb
from benchmarks import paper
from benchmarks.markdown import listed
from benchmarks.reproduce import smiles
from benchmarks.reproduce.study import Study, panels

_FITS, _ESTIMATORS = 100, ("base", "mixed", "auto")
_BOUNDS = {"rho": (-0.99, 0.99), "eta": (1, 3)}


def fits(study: Study, rho: float, estimator: str) -> list[rb.Calibration]:
    model = paper.model(rho)
    smile = smiles.by_delta(study, model, paper.MATURITY)
    quotes = rb.Quotes.from_vols(paper.MATURITY, smile.log_strike, smile.implied_vol)
    options = {"hurst": model.hurst, "xi": model.xi, "min_delta": 0, "bounds": _BOUNDS}
    options |= {"paths": 1000, "steps": paper.STEPS, "backend": study.backend}
    # A fit may use the nine seeds after its own too.
    seeds = range(0, 16 * study.scaled(_FITS), 16)
    with warnings.catch_warnings(action="ignore", category=rb.ModelWarning):
        return [rb.calibrate(quotes, estimator=estimator, seed=seed, **options) for seed in seeds]


def draw(study: Study) -> None:
    study.say("## Calibration")
    (figure, grid), rows = panels(2, 3, sharex="row", sharey=True), []
    for row, rho in zip(grid, paper.LOG_STRIKES, strict=True):
        for axes, estimator in zip(row, _ESTIMATORS, strict=True):
            found = fits(study, rho, estimator)
            values = np.array([[getattr(fit.model, name) for fit in found] for name in _BOUNDS])
            axes.plot(*values, ".", markersize=4)
            axes.plot(rho, paper.model(rho).eta, "r+", markersize=12)
            axes.set(title=estimator, xlabel="ρ")
            spreads = (f"{each.mean():z.3f} ± {each.std(ddof=1):.3f}" for each in values)
            reported = (np.mean([fit.stderr[name] for fit in found]) for name in _BOUNDS)
            taken = f"{1e3 * np.mean([fit.seconds for fit in found]):.0f}"
            rows.append([f"{rho:g}", estimator, *spreads, listed(reported, ".3f"), taken])
        row[0].set_ylabel("η")
    study.show(figure, "calibration", f"Figure 10: {len(found)} fits to 19 strikes")
    header = "true ρ", "estimator", "ρ", "η, true 1.9", "errors that the fits report", "ms a fit"
    study.table(header, rows)
    study.say(
        "Each ± is the deviation over the fits, for which the paper prints no number. It started "
        "at the truth, and gave L-BFGS-B about 700 ms. Ours is `rb.calibrate`, from its usual "
        "start and within the paper's bounds, and its time includes finding the errors. `mixed` "
        "reports too small an error for ρ near 0."
    )
