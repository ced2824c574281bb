"""The slope of the smile at the money."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.engine.run import Engine, Progress
from gpu_rbergomi.frames import Tabular, series_index
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.european.differences import Differences, Priced, Stencil
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.measures import ESTIMATE, EXACT, Measure
from gpu_rbergomi.pricing.settings import checked_settings
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.rules import check_keywords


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

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: array.ravel() for name, array in vars(self).items() if name != "index"}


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
    check_keywords(options, atm_skew, checked_settings)
    contracts = Contracts.build(maturity=maturity, log_strike=0)
    accuracy, method, hardware = checked_settings(**options)
    models, row_model = [checked_model(model)], np.zeros(contracts.maturity.size, np.int64)
    engine = Engine(hardware, progress)
    money = price_contracts(models, row_model, contracts, accuracy, method, engine)
    effort = money.steps_by_option.ravel(), money.paths_by_option.ravel()
    priced = Priced(money.implied_vol.ravel(), *effort, np.zeros(len(row_model)))
    stencil = Stencil(models, row_model, contracts, priced.vol, {})
    points = {name: stencil.points[name] for name in ("strike down", "strike up")}
    prices = Differences("the skew", accuracy, method, engine, path_share=1).prices(
        models, points, stencil.points["level"], priced
    )

    def vols(name: str) -> Floats:
        """The bias and the replicates are small changes of the price, so vega converts them."""
        price, (_, time, k) = prices[name][:, ESTIMATE], points[name]
        vol = invert(price, time, k).vol
        changes = (prices[name] - np.outer(price, EXACT)) / unit_vega(vol, time, k)[:, None]
        return np.asarray(np.outer(vol, EXACT) + changes)

    slope = (vols("strike up") - vols("strike down")) / (2 * stencil.step[:, None])
    skew, stderr, bias = (each.reshape(contracts.shape) for each in Measure.of(slope))
    return SkewResult(
        maturity=contracts.maturity,
        skew=skew,
        skew_stderr=stderr,
        skew_bias=bias,
        implied_vol=money.implied_vol,
        status=money.status,
        index=series_index(contracts.shape, maturity),
    )
