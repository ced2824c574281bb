"""How many paths each scenario needs for its options to meet a tolerance."""

import numpy as np

from cpu_fallback.inputs import Integers
from gpu_rbergomi.batches import BLOCK_PATHS
from gpu_rbergomi.estimates import Estimates
from gpu_rbergomi.status import Status

Z_95 = 1.959963984540054

NEGLIGIBLE_PRICE = 1e-5
"""An option that cannot meet the tolerance stops asking for paths once its unit price is known
to be below this, on at least `_PATHS_TO_GIVE_UP` paths."""
_PATHS_TO_GIVE_UP = 2**18

# The first estimates of the error are rough, so aim a little high and grow by bounded steps.
_MARGIN, _MOST_GROWTH, _BLIND_GROWTH = 1.1, 16, 4


def paths_wanted(estimates: Estimates, done: Integers, tol: float, cap: int) -> Integers:
    """For each option, given the paths `done` for it: that number if it needs no more."""
    trusted = estimates.status == Status.OK.value
    with np.errstate(over="ignore"):
        growth = np.where(trusted, (Z_95 * estimates.vol_stderr / tol) ** 2, _BLIND_GROWTH)
        hopeless = ~trusted | (growth * done > cap)
    negligible = np.abs(estimates.price) + Z_95 * estimates.price_stderr < NEGLIGIBLE_PRICE
    beyond_help = (hopeless & negligible) | (estimates.status == Status.HEAVY_TAILS.value)
    finished = (growth <= 1) | (beyond_help & (done >= _PATHS_TO_GIVE_UP))
    growth = np.minimum(_MARGIN * np.minimum(growth, _MOST_GROWTH), _MOST_GROWTH)
    blocks = np.ceil(done * growth / BLOCK_PATHS).astype(np.int64)
    return np.where(finished, done, np.minimum(blocks * BLOCK_PATHS, cap))


def mark_misses(estimates: Estimates, done: Integers, tol: float, cap: int) -> None:
    """Change the status of the options that ended with too large an error."""
    missed = (estimates.status == Status.OK.value) & (Z_95 * estimates.vol_stderr > tol)
    estimates.status[missed] = np.where(
        done[missed] >= cap, Status.TOL_NOT_MET.value, Status.UNRESOLVED.value
    )
