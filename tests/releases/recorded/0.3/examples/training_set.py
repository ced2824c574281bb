"""Writes implied vols of random models to Parquet, each with its error, to train a network on.

python training_set.py [MODELS] [FILE]

If it is killed, the same command carries on.
"""

import shutil
import sys

import numpy as np

import gpu_rbergomi as rb

count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
output = sys.argv[2] if len(sys.argv) > 2 else "training_set.parquet"

ranges = {"hurst": (0.025, 0.5), "eta": (0.5, 4), "rho": (-0.95, -0.1), "xi": (0.01, 0.16)}
rng = np.random.default_rng(0)
columns = {name: rng.uniform(*ends, count) for name, ends in ranges.items()}
models = rb.Models(rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), **columns)

# The result has the shape (models, maturities, strikes). Each vol is good to a tenth of a vol
# point, or else its price is good to a millionth of the forward.
maturities, strikes = np.linspace(0.1, 2, 8)[:, None], np.linspace(0.5, 1.5, 11)
found = rb.price(models, maturities, strike=strikes, price_tol=1e-6, checkpoint=f"{output}.work")

rows = found.to_frame().join(models.to_frame(), on="model_index")
rows.to_parquet(output)
shutil.rmtree(f"{output}.work")
print(f"{(rows.status == 'ok').sum():,} of {len(rows):,} rows are ok, after {found.seconds:.1f} s.")
