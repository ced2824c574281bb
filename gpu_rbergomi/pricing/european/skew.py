"""The slope of the smile at the money, and how the vol there moves with the spot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.results import Tabular, series_index
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation, greeks_budget
from gpu_rbergomi.pricing.hedging import (
    checked_horizon,
    jumps,
    warn_of_first_segment,
    with_a_return,
)
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.pricing.moves import Move
from gpu_rbergomi.products.european import Contracts

# A skew within so many standard errors of 0, or within this in vol, is nothing to divide by.
_SURE, _ROUNDING = 3, 1e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class SkewResult(Tabular):
    """Every array has the shape of the maturities."""

    maturity: Floats
    skew: Floats
    """∂σ/∂k at k = 0, with its sign."""
    skew_stderr: Floats
    skew_bias: Floats
    """The estimated size of the grid's bias. NaN with `steps`."""
    implied_vol: Floats
    """At the money."""
    status: NDArray[np.str_]
    """That vol's."""
    index: Any = None

    # A result that release 0.2 pickled has none of these, and so takes the defaults.
    ssr: Floats | None = None
    """The skew-stickiness ratio: the expected move of the vol at the money with a small return, as
    a multiple of the skew. NaN where the skew cannot be told from 0."""
    ssr_stderr: Floats | None = None
    ssr_bias: Floats | None = None


@one_blas_thread
def atm_skew(
    model: Model,
    maturity: ArrayLike,
    *,
    hedge_horizon: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> SkewResult:
    """The slope of the implied vol in the log-strike, at the forward, for each maturity; and
    the skew-stickiness ratio.

    `options` are the keywords of `price` from `paths` on. `tol` bounds the error of the vol at the
    money, and the skew takes the grid and the paths that this needed. `hedge_horizon` is the years
    over which the return of the ratio is taken, and by default an instant.

    >>> from gpu_rbergomi import RoughBergomi
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> atm_skew(model, [0.25, 1]).skew.round(1)
    array([-0.5, -0.3])
    """
    check_keywords(options, atm_skew, open_job)
    horizon = checked_horizon(hedge_horizon)
    contracts = Contracts.build(maturity=maturity, log_strike=0)
    models = [checked_model(model)]
    row_model = np.zeros(contracts.maturity.size, np.int64)
    money = EuropeanValuation.run(models, row_model, contracts, open_job(progress, **options))
    down, up = (steps[:1] for steps in money.spot_steps())
    moves = [Move()] * 3 + jumps(money)
    budget = greeks_budget(money.job.accuracy, share=1)
    vols = money.on(budget).implied_vols(moves, np.vstack([down, up, *[0 * up] * (len(moves) - 2)]))
    skew = (vols[1] - vols[0]) / (up - down)[0]
    with_spot = with_a_return(money, vols[3:] - vols[2], horizon)
    warn_of_first_segment(money.models, horizon)
    is_clear = np.abs(skew.value * up[0]) > _SURE * skew.stderr * up[0] + _ROUNDING
    divisor = np.where(is_clear & (money.models.rho != 0), skew.value, np.nan)
    ratio = with_spot.value / divisor
    arrays = skew.named("skew") | ((with_spot - skew * ratio) / divisor + ratio).named("ssr")
    members = arrays | {"implied_vol": money.pricing.estimates.vol, "status": money.status}
    shaped: dict[str, Any] = {name: each.reshape(contracts.shape) for name, each in members.items()}
    index = series_index(contracts.shape, maturity)
    return SkewResult(maturity=contracts.maturity, **shaped, index=index)
