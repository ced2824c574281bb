"""The slope of the smile at the money."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.results import Tabular, series_index
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.pricing.moves import Move
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.inversion import invert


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


def atm_skew(
    model: Model, maturity: ArrayLike, *, progress: Progress | None = None, **options: Any
) -> SkewResult:
    """The slope of the implied vol in the log-strike, at the forward, for each maturity.

    `options` are the keywords of `price` from `paths` on. `tol` bounds the error of the vol at the
    money, and the skew takes the grid and the paths that this needed.

    >>> from gpu_rbergomi import RoughBergomi
    >>> model = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
    >>> atm_skew(model, [0.25, 1]).skew.round(1)
    array([-0.5, -0.3])
    """
    check_keywords(options, atm_skew, open_job)
    contracts = Contracts.build(maturity=maturity, log_strike=0)
    models, row_model = [checked_model(model)], np.zeros(contracts.maturity.size, np.int64)
    money = EuropeanValuation.run(models, row_model, contracts, open_job(progress, **options))
    k, time = np.vstack(money.spot_steps()), np.tile(money.contracts.maturity, (2, 1))
    prices = replace(money, path_share=1).unit_prices([Move(), Move()], time, k)
    vol = invert(prices.value.ravel(), time.ravel(), k.ravel()).vol.reshape(k.shape)
    # The noise and the bias are small changes of the price, so vega converts them.
    vols = (prices - prices.value) / unit_vega(vol, time, k) + vol
    arrays = ((vols[1] - vols[0]) / (k[1] - k[0])).named("skew")
    found = arrays | {"implied_vol": money.pricing.found.vol, "status": money.status}
    shaped: dict[str, Any] = {name: each.reshape(contracts.shape) for name, each in found.items()}
    index = series_index(contracts.shape, maturity)
    return SkewResult(maturity=contracts.maturity, **shaped, index=index)
