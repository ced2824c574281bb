"""What `risk` gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.results import Tabular
from gpu_rbergomi.files.provenance import Provenance

TOTALS = ("value", "delta", "gamma", "theta", "vega")
_NEWER = ["rolled_theta", "vega_by_segment", "hedge_delta"]
_BY_ASSET = ["delta_by_asset", "gamma_by_asset", "vega_by_asset", "hedge_delta_by_asset"]
IN_THE_MARKETS_TERMS = "market_vega", "market_skew", "rate_risk", "dividend_risk"
_BY_BOTH = "market_vega_by_asset", "market_skew_by_asset"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Risk(Tabular):
    """In the book's currency. Each `_bias` is the estimated size of the grid's bias."""

    value: float
    value_stderr: float
    value_bias: float
    delta: float
    """For 1 of the spot. The forwards and the smile move with it. Several assets have no one
    spot, so this is then NaN, as `gamma` and `hedge_delta` are."""
    delta_stderr: float
    delta_bias: float
    gamma: float
    gamma_stderr: float
    gamma_bias: float
    theta: float
    """For a year, as every maturity shortens under the same spot, rates and model."""
    theta_stderr: float
    theta_bias: float
    vega: float
    """For a parallel move of √ξ by 1.00. That moves the quoted vols by less: see `market_vega`."""
    vega_stderr: float
    vega_bias: float

    buckets: Sequence[str]
    """The names of the ranges of maturities."""
    vega_by_bucket: Floats
    """The vega of the options that expire in each."""
    vega_by_bucket_stderr: Floats
    vega_by_bucket_bias: Floats

    spot_shocks: Floats
    vol_shocks: Floats
    shocks: Floats
    """The change in value. It has a row for each spot shock, and a column for each vol shock."""
    shocks_stderr: Floats
    shocks_bias: Floats

    statuses: Mapping[str, int]
    """How many rows' prices have each status."""
    backend: str
    seed: int
    seconds: float
    notes: Sequence[str] = ()
    """How the book was read."""
    warnings: Sequence[str] = ()
    """Those of the notes that could mean a wrong number."""

    # A result that release 0.2 pickled has none of these, and so takes the defaults.
    rolled_theta: float = np.nan
    """For a year, as the curve rolls with the date: ξ(t) becomes ξ(t + dt)."""
    rolled_theta_stderr: float = np.nan
    rolled_theta_bias: float = np.nan
    vega_by_segment: Floats | None = None
    """For a move of √ξ by 1.00 within each of the buckets alone."""
    vega_by_segment_stderr: Floats | None = None
    vega_by_segment_bias: Floats | None = None
    hedge_delta: float = np.nan
    """The delta that leaves the least variance, as it counts the vol's expected move too."""
    hedge_delta_stderr: float = np.nan
    hedge_delta_bias: float = np.nan
    provenance: Provenance | None = None
    """What made it: the version, the options, and each input's name and hash."""
    greeks_missed: Sequence[str] = ()
    """Those that `max_paths` stopped short of `greek_tol`."""

    assets: Sequence[str] = ()
    """Those of the basket, if there is one. The arrays below have an entry for each."""
    delta_by_asset: Floats | None = None
    delta_by_asset_stderr: Floats | None = None
    delta_by_asset_bias: Floats | None = None
    gamma_by_asset: Floats | None = None
    gamma_by_asset_stderr: Floats | None = None
    gamma_by_asset_bias: Floats | None = None
    vega_by_asset: Floats | None = None
    vega_by_asset_stderr: Floats | None = None
    vega_by_asset_bias: Floats | None = None
    hedge_delta_by_asset: Floats | None = None
    hedge_delta_by_asset_stderr: Floats | None = None
    hedge_delta_by_asset_bias: Floats | None = None
    d_correlation: float = np.nan
    """For a move of 1.00 in the correlation of every two assets."""
    d_correlation_stderr: float = np.nan
    d_correlation_bias: float = np.nan

    # These are by bucket, and are there only if they were asked for.
    market_vega: Floats | None = None
    """For a move of 1.00 in the quoted vols, which the model is made to give back."""
    market_vega_stderr: Floats | None = None
    market_vega_bias: Floats | None = None
    market_skew: Floats | None = None
    """The same for a move of each quoted vol by its log-strike."""
    market_skew_stderr: Floats | None = None
    market_skew_bias: Floats | None = None
    rate_risk: Floats | None = None
    """For a move of 1.00 in the zero rates, which moves the forwards and the discounts."""
    rate_risk_stderr: Floats | None = None
    rate_risk_bias: Floats | None = None
    dividend_risk: Floats | None = None
    dividend_risk_stderr: Floats | None = None
    dividend_risk_bias: Floats | None = None
    market_vega_by_asset: Floats | None = None
    """On a basket, with a row for each asset."""
    market_vega_by_asset_stderr: Floats | None = None
    market_vega_by_asset_bias: Floats | None = None
    market_skew_by_asset: Floats | None = None
    market_skew_by_asset_stderr: Floats | None = None
    market_skew_by_asset_bias: Floats | None = None

    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each total, each bucket and each shock; and then the newer measures."""
        names = [*TOTALS, "vega_by_bucket", "shocks"]
        names += [] if self.vega_by_segment is None else _NEWER
        names += [*_BY_ASSET, "d_correlation"] if self.assets else []
        names += [n for n in (*IN_THE_MARKETS_TERMS, *_BY_BOTH) if getattr(self, n) is not None]
        by_bucket = "vega_by_bucket", "vega_by_segment", *IN_THE_MARKETS_TERMS
        labels = dict.fromkeys(by_bucket, self.buckets)
        labels |= dict.fromkeys(
            _BY_BOTH, tuple(f"{a} {b}" for a in self.assets for b in self.buckets)
        )
        labels |= dict.fromkeys(_BY_ASSET, self.assets)
        counts = [np.size(getattr(self, name)) for name in names]
        measures = [{"vega_by_bucket": "vega", "shocks": "shock"}.get(n, n) for n in names]
        buckets = np.concatenate(
            [labels.get(n, [""] * c) for n, c in zip(names, counts, strict=True)]
        )
        measure = np.repeat(measures, counts)
        spot, vol = np.full((2, sum(counts)), np.nan)
        grid = np.meshgrid(self.spot_shocks, self.vol_shocks, indexing="ij")
        spot[measure == "shock"], vol[measure == "shock"] = map(np.ravel, grid)
        columns = {
            "measure": measure,
            "bucket": buckets.astype(str),
            "spot_shock": spot,
            "vol_shock": vol,
        }
        for column, end in ("value", ""), ("stderr", "_stderr"), ("bias", "_bias"):
            columns[column] = np.concatenate(
                [np.ravel(getattr(self, name + end)) for name in names]
            )
        return columns

    def __repr__(self) -> str:
        names = [name for name in TOTALS if not np.isnan(getattr(self, name))]
        parts = (f"{n}={getattr(self, n):.6g} ± {getattr(self, f'{n}_stderr'):.2g}" for n in names)
        return f"<Risk: {', '.join(parts)}>"
