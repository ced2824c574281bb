"""The two units that the VIX is quoted in."""

import numpy as np

from gpu_rbergomi.common.arrays import Floats

HIGHEST_FUTURE = 250.0
"""In points. The VIX has never been near this, nor near a hundredth of it."""


def points_in_one(levels: Floats) -> float:
    """100 if these futures or strikes are in points, as 20 is, and 1 if they are decimals."""
    known = levels[~np.isnan(levels)]
    return 100.0 if len(known) and np.median(known) > HIGHEST_FUTURE / 100 else 1.0
