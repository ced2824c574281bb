"""Draw the manual's pictures: the README's smiles, and the tutorial's fit and risk.

python tools/draw_pictures.py docs/pictures
"""

import sys
from pathlib import Path

import numpy as np

import gpu_rbergomi as rb

EXAMPLES = Path(__file__).parents[1] / "examples"

if __name__ == "__main__":
    model = rb.RoughBergomi(hurst=0.1, eta=1.9, rho=-0.8, xi=0.2**2)
    maturity = np.array([[1], [7], [30], [91], [182], [365]]) / 365
    smiles = rb.plot_smiles(rb.price(model, maturity, delta=np.arange(1, 20) / 20))
    smiles.set_size_inches(8, 3.4)
    quotes = rb.read_quotes(EXAMPLES / "chain.csv")
    fit = rb.calibrate(quotes)
    risk = rb.risk(EXAMPLES / "positions.csv", fit.model, market=quotes)
    figures = {"smiles": smiles, "fit": rb.plot_calibration(fit), "risk": rb.plot_risk(risk)}
    for name, figure in figures.items():
        figure.savefig(Path(sys.argv[1], f"{name}.png"), dpi=90)
