"""Draw the README's picture: the paper's model from one day to one year, from 5 to 95 delta.

python tools/draw_smiles.py docs/smiles.png
"""

import sys

import numpy as np

import gpu_rbergomi as rb

if __name__ == "__main__":
    model = rb.RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    maturity = np.array([[1], [7], [30], [91], [182], [365]]) / 365
    figure = rb.plot_smiles(rb.price(model, maturity, delta=np.arange(1, 20) / 20))
    figure.set_size_inches(8, 3.4)
    figure.savefig(sys.argv[1], dpi=90)
