"""How far a fitted model is from its quotes. Its curve carries that, in memory and in its file, so
that a deal which is priced where the fit is poor can be warned of."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import ModelWarning, warn

# A misfit is large above the first of these, in vol, and the second times that of the whole fit;
# unless the third is the share of that expiry's vols that lie inside their spreads.
_LARGE, _TIMES_USUAL, _MOST = 0.01, 3, 0.75


class Misfit(NamedTuple):
    """Each list has an entry for every expiry of the chain."""

    maturities: list[float]
    rmse: list[float]
    is_large: list[bool]

    @classmethod
    def of(cls, by_expiry: Mapping[str, list[float]], usual: float) -> Self:
        """`usual` is the RMSE of the quotes that were fitted."""
        rmse = by_expiry["rmse"]
        is_inside = np.array(by_expiry["inside_spread"]) >= _MOST
        is_large = (np.array(rmse) > max(_LARGE, _TIMES_USUAL * usual)) & ~is_inside
        return cls(by_expiry["maturity"], rmse, is_large.tolist())

    @classmethod
    def read(cls, given: Any) -> Self | None:
        """From a file. It is only a remark there, so one that has been spoilt is passed over."""
        with suppress(TypeError, ValueError, KeyError):
            times, rmse, is_large = np.array([given[name] for name in cls._fields], float)
            if times.ndim == 1 and len(times) and (np.diff(times, prepend=0) > 0).all():
                return cls(times.tolist(), rmse.tolist(), (is_large > 0).tolist())
        return None

    def warn_at(self, maturities: Floats) -> None:
        """Of deals that end then. Each goes by the nearest expiry."""
        if not any(self.is_large):
            return
        times = np.array(self.maturities)
        nearest = ((times[1:] + times[:-1]) / 2).searchsorted(maturities)
        there = np.multiply(self.rmse, self.is_large)[nearest]
        if there.any():
            warn(
                f"A deal ends at {maturities[there.argmax()]:.3g} years, where this model's fit "
                f"missed the quotes by {100 * there.max():.1f} vol points. Fit that maturity too, "
                "or fit with leverage.",
                ModelWarning,
            )
