"""Figures 4 to 8 and Table 3: how each estimator's vols scatter over many small runs."""

import time
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from benchmarks import paper
from benchmarks.markdown import listed
from benchmarks.reproduce import four_ways, smiles
from benchmarks.reproduce.study import Study, panels
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.estimators.table import ESTIMATORS

_RUNS, _PATHS = 1000, 1000
_MATCHING_PATHS = {-0.9: 8000, 0.0: 20_500}  # on which the paper's Base does as well as its Mixed
_PRINTED_GAINS = {-0.9: 13, 0.0: 34}


class Runs(NamedTuple):
    errors: Floats
    """Against the known vols, in vol points, of shape (runs, strikes)."""
    milliseconds: float
    """The paper's τ."""

    @property
    def phi_squared(self) -> float:
        return float((self.errors**2).sum(axis=0).mean() / (len(self.errors) - 1))

    @property
    def psi_squared(self) -> float:
        return self.milliseconds * self.phi_squared


Experiment = dict[tuple[float, str], Runs]


def repeat(study: Study, rho: float, estimator: str, paths: int) -> Runs:
    options = {"estimator": estimator, "paths": paths, "steps": paper.STEPS}
    options["backend"] = study.backend
    paper.smile(rho, **options)  # which compiles and warms up
    seeds, start = range(study.scaled(_RUNS)), time.perf_counter()
    vols = [paper.smile(rho, seed=seed, **options).implied_vol for seed in seeds]
    milliseconds = 1e3 * (time.perf_counter() - start) / len(seeds)
    return Runs(100 * (vols - paper.KNOWN_VOLS[rho]), milliseconds)


def draw(study: Study) -> None:
    study.say("## The errors of small runs")
    study.say(
        f"Each estimator is run {study.scaled(_RUNS):,} times on {_PATHS:,} paths. Errors are in "
        "vol points. B is their mean, S their deviation, φ² their mean square and τ the "
        "milliseconds a run, and ψ² = τ φ². `auto` is our default, and is not in the paper. It "
        "rounds its paths up to 1,024."
    )
    found = {
        (rho, name): repeat(study, rho, name, _PATHS)
        for rho in paper.TABLE_3
        for name in ESTIMATORS
    }
    for name, number in ("base", "Figure 4"), ("mixed", "Figure 6"), ("auto", "The same again"):
        _histograms(study, found, name, number)
    _intervals(study, found)
    _table_3(study, found)
    _four_ways(study, found)
    _gains(study, found)


def _histograms(study: Study, found: Experiment, estimator: str, number: str) -> None:
    figure, grid = panels(2, 3, sharex="row", sharey="row")
    for row, (rho, strikes) in zip(grid, paper.LOG_STRIKES.items(), strict=True):
        runs = found[rho, estimator]
        x = np.linspace(-1, 1, 201) * np.abs(runs.errors).max()
        for axes, k, errors in zip(row, strikes, runs.errors.T, strict=True):
            bias, deviation = errors.mean(), errors.std(ddof=1)
            axes.hist(errors, "auto", density=True, color="lightsteelblue")
            axes.plot(x, norm.pdf(x, bias, deviation), "k", linewidth=0.9)
            axes.set_title(f"k = {k:g}: B = {bias:z.3f}, S = {deviation:.3f}", fontsize=9)
        row[0].set_ylabel(f"ρ = {rho:g}\nτ = {runs.milliseconds:.2f}, ψ² = {runs.psi_squared:.2g}")
    figure.supxlabel("error, vol points", fontsize="medium")
    study.show(figure, f"errors_{estimator}", f"{number}: the errors of {estimator}")


def _intervals(study: Study, found: Experiment) -> None:
    figure, grid = panels(2, 4, sharey="row")
    for row, (rho, k) in zip(grid, paper.LOG_STRIKES.items(), strict=True):
        smile, more = smiles.by_delta(study, paper.model(rho), paper.MATURITY), _MATCHING_PATHS[rho]
        cases = [(name, _PATHS, found[rho, name]) for name in ("base", "mixed", "auto")]
        cases.insert(2, ("base", more, repeat(study, rho, "base", more)))
        for axes, (name, paths, runs) in zip(row, cases, strict=True):
            vols = 100 * paper.KNOWN_VOLS[rho] + runs.errors
            axes.plot(smile.log_strike, 100 * smile.implied_vol, color="lightsteelblue")
            axes.vlines(k, *np.quantile(vols, [0.025, 0.975], axis=0), "k")
            axes.plot(k, vols.mean(axis=0), "r.")
            title = f"{name}, {paths:,} paths: φ = {runs.phi_squared**0.5:.2f}"
            axes.set_title(title, fontsize=9)
        row[0].set_ylabel(f"ρ = {rho:g}\nimplied vol, %")
    figure.supxlabel("log-strike", fontsize="medium")
    study.show(figure, "intervals", "Figures 5, 7 and 8: the means, and where 95% of runs fall")


def _table_3(study: Study, found: Experiment) -> None:
    study.say("## Table 3: deviations and times")
    rows = []
    for rho, printed in paper.TABLE_3.items():
        for name in *printed, "auto":
            runs, theirs = found[rho, name], ["", "", ""]
            if name in printed:
                deviations, tau = printed[name]
                theirs = [listed(deviations), tau, f"{tau * np.mean(np.square(deviations)):.3g}"]
            ours = listed(runs.errors.std(axis=0, ddof=1)), f"{runs.milliseconds:.2f}"
            pairs = zip(theirs, [*ours, f"{runs.psi_squared:.3g}"], strict=True)
            rows.append([f"{rho:g}", name, *(cell for pair in pairs for cell in pair)])
    header = "printed S", "our S", "printed τ", "our τ", "printed ψ²", "our ψ²"
    study.table(["ρ", "estimator", *header], rows)
    chance = np.sqrt(0.5 / _RUNS + 0.5 / study.scaled(_RUNS))
    study.say(
        "Each S is for the put, the money and the call. Chance alone gives ours and the printed "
        f"one a relative difference of about {chance:.0%}. "
        "The printed ψ² is worked out from the printed S and τ, which was timed on a 2 GHz laptop."
    )


def _four_ways(study: Study, found: Experiment) -> None:
    study.say(
        "**Antithetic and Controlled differ by more than chance.** Ours pair (W¹, W²) with "
        "(−W¹, −W²). The printed rows are what comes of making four paths from each draw, "
        "(±W¹, ±W²), which would also explain why they took under half of Base's time. The "
        "paper does not say which it did. Conditional and Mixed draw no W², so they do not differ."
    )
    rows = [
        [
            f"{rho:g}",
            name,
            listed(paper.TABLE_3[rho][name][0]),
            listed(100 * vols.std(axis=0, ddof=1)),
            listed(found[rho, name].errors.std(axis=0, ddof=1)),
        ]
        for (rho, name), vols in four_ways.vols(study.scaled(_RUNS), study.backend).items()
    ]
    study.table(["ρ", "estimator", "printed S", "S with four paths a draw", "S with pairs"], rows)


def _gains(study: Study, found: Experiment) -> None:
    study.say("## The gain over Base")
    rows = []
    for rho, printed in _PRINTED_GAINS.items():
        base, mixed, auto = (found[rho, name] for name in ("base", "mixed", "auto"))
        gains = (f"{base.psi_squared / each.psi_squared:.0f}" for each in (mixed, auto))
        paths = f"{_MATCHING_PATHS[rho]:,}", f"{_PATHS * base.phi_squared / mixed.phi_squared:,.0f}"
        rows.append([f"{rho:g}", printed, *gains, *paths])
    header = "printed gain of Mixed", "ours", "gain of auto", "printed paths to match Mixed", "ours"
    study.table(["ρ", *header], rows)
    study.say(
        "A gain is Base's ψ² over the estimator's. The paths that Base needs to match Mixed depend "
        "on the estimators alone, and the gain on the program too. On so few paths much of our τ "
        "is the fixed cost of a call, which every estimator pays, so pairs save a smaller share."
    )
