"""Figures 3 and 9, the smiles in log-strike and in delta, and Table 2."""

import numpy as np
from scipy.special import ndtr

import gpu_rbergomi as rb
from benchmarks import paper
from benchmarks.reproduce.study import Study, panels
from gpu_rbergomi.calibration.swaps import variance_swaps

DELTAS = np.arange(1, 20) / 20  # N(−d₊)
_TERMS = {"1D": 1 / 365, "1W": 7 / 365, "1M": 1 / 12, "3M": 0.25, "6M": 0.5, "1Y": 1.0}
_MATURITIES = np.array([*_TERMS.values()])[:, None]
_PATHS = 400_000


def by_delta(
    study: Study, model: rb.RoughBergomi, maturity: object, **terms: object
) -> rb.PriceResult:
    options = {"steps": paper.STEPS, "paths": study.scaled(_PATHS), "backend": study.backend}
    return rb.price(model, maturity, seed=2**50, **options, **{"delta": DELTAS, **terms})


def draw(study: Study) -> None:
    study.say("## Smiles from one day to one year")
    in_strike, strike_axes = panels(2, 2, sharey="row")
    in_delta, (delta_axes,) = panels(1, 2, sharey=True)
    for row, hurst in enumerate((0.07, 0.5)):
        for column, rho in enumerate(paper.LOG_STRIKES):
            smiles = by_delta(study, paper.model(rho, hurst), _MATURITIES)
            k, vol = smiles.log_strike, smiles.implied_vol
            deviation = vol * np.sqrt(_MATURITIES)
            views = [(strike_axes[row, column], k, "log-strike")]
            if hurst < 0.5:
                views += [(delta_axes[column], ndtr(k / deviation + deviation / 2), "N(−d₋)")]
            for axes, x, name in views:
                axes.plot(x.T, 100 * vol.T, ".-", linewidth=0.9, markersize=3, label=[*_TERMS])
                axes.set(title=f"α = {hurst - 0.5:.2g}, ρ = {rho:g}", xlabel=name)
    for axes in *strike_axes[:, 0], delta_axes[0]:
        axes.set_ylabel("implied vol, %")
        axes.legend(frameon=False, fontsize=8, ncols=2)
    study.show(in_strike, "smiles", "Figure 3: from the 5-delta put to the 5-delta call")
    study.show(in_delta, "smiles_in_delta", "Figure 9: the rough smiles against delta")
    study.say(
        "The paper drew these with its Base estimator, and ours are from `auto` on as many paths. "
        "It integrates σ² over N(−d₋) to find ∫ξ. That integral is the *average* of ξ, so the "
        "printed formula lacks a factor t. Its root should be 23.5% at every maturity, and is:"
    )
    rows, wide = [], ndtr(np.linspace(-3.5, 3.5, 29))
    for rho in paper.LOG_STRIKES:
        smiles = by_delta(study, paper.model(rho), _MATURITIES, delta=wide)
        known = ~np.isnan(smiles.implied_vol)
        terms = smiles.maturity, smiles.log_strike, smiles.implied_vol
        rates = variance_swaps(rb.Quotes.from_vols(*(term[known] for term in terms))).rate
        rows.append([f"{rho:g}", *(f"{100 * np.sqrt(rate):.2f}" for rate in rates)])
    study.table(["ρ", *_TERMS], rows)


def table_2(study: Study) -> None:
    study.say("## Table 2: three strikes at three months")
    rows, gaps = [], []
    for rho, k in paper.LOG_STRIKES.items():
        wings = by_delta(study, paper.model(rho), paper.MATURITY, delta=[0.1, 0.9]).log_strike
        options = {"paths": study.scaled(2**23), "backend": study.backend}
        ours, limit = (paper.smile(rho, steps=steps, **options) for steps in (paper.STEPS, None))
        # Table 3's noise for antithetic paths, scaled to the number that Table 2 was made with.
        noise = np.array(paper.TABLE_3[rho]["antithetic"][0]) / 100 * np.sqrt(1000 / _PATHS)
        printed = paper.PRINTED_VOLS[rho]
        gaps += [*np.abs(ours.implied_vol - printed) / np.hypot(noise, ours.implied_vol_stderr)]
        for i, name in enumerate(["10-delta put", "money", "10-delta call"]):
            strikes = f"{k[i]:.4f}", f"{(wings[0], 0, wings[1])[i]:.4f}"
            vols = f"{100 * printed[i]:.2f} ± {196 * noise[i]:.2f}", _vol(ours, i), _vol(limit, i)
            rows.append([f"{rho:g}", name, *strikes, *vols])
    header = "ρ", "strike", "printed k", "our k", "printed vol"
    study.table([*header, "ours, 312 steps", "ours, continuous"], rows)
    study.say(
        "Vols are in percent at the printed strikes, with 95% intervals. The paper gives none, so "
        "its intervals are inferred from its Table 3. On the paper's grid the largest difference "
        f"is {max(gaps):.1f} standard errors. The last column has no grid: where it differs, the "
        "cause is the bias of 312 steps, which more paths cannot remove."
    )


def _vol(result: rb.PriceResult, place: int) -> str:
    error = 1.96 * result.implied_vol_stderr + np.nan_to_num(result.implied_vol_bias)
    return f"{100 * result.implied_vol[place]:.3f} ± {np.ceil(1e5 * error[place]) / 1000:.3f}"
