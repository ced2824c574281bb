"""A book's risk in the market's terms, by bucket: to the quotes, the rates and the dividends."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_rbergomi.books.greeks import Position
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import AssumptionWarning, warn
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.exotic.valuation import ExoticValuation
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import Move, Valuation
from gpu_rbergomi.pricing.quote_moves import (
    bucket_weights,
    in_buckets,
    quote_moves,
    quoted_expiries,
)
from gpu_rbergomi.pricing.vix_valuation import VixValuation
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.market import RateMove

_SHARE, _FREE_PATHS = 8, 2**15  # an exotic's moves take its price's paths over the first
_FORWARD_STEP = 0.1  # a rate moves a bucket's last forward by this share of its deviation


def to_the_quotes(
    positions: Sequence[Position], assets: Sequence[str], edges: Floats, job: Job
) -> Estimate:
    """The vega and then the skew, each by asset and bucket."""
    risks = Estimate.zeros(2, len(assets), len(edges) + 1)
    horizons = _horizons(positions)
    moves = {model: quote_moves(model, edges, horizon, job) for model, horizon in horizons.items()}
    for valuation, weight, name in positions:
        if isinstance(valuation, EuropeanValuation):
            risks.parts[:, assets.index(name)] += _of_europeans(valuation, weight, edges).parts
        elif isinstance(valuation, ExoticValuation):
            models = enumerate(valuation.group.today.law.models)
            placed = [(place, move) for place, model in models for move in moves[model]]
            both = [Move(asset=at, model=to) for at, each in placed for to in (each.down, each.up)]
            prices = _for_the_quotes(valuation).reprice(both)
            for number, (place, quote_move) in enumerate(placed):
                slope = (prices[2 * number + 1] - prices[2 * number]).summed(weight) / (
                    2 * quote_move.size
                )
                where = (
                    int(quote_move.is_skew),
                    assets.index(valuation.group.assets[place]),
                    quote_move.bucket,
                )
                risks.parts[where] += slope.with_bias(quote_move.error * np.abs(slope.value)).parts
        elif isinstance(valuation, VixValuation):
            risks.parts[:, assets.index(name)] = np.nan
            warn(
                "market_vega and market_skew are NaN, as the book has rows on the VIX. How those "
                "follow the index's own quotes depends on the model that is fitted again.",
                AssumptionWarning,
            )
    return risks


def _for_the_quotes(valuation: ExoticValuation) -> ExoticValuation:
    """A bucket's move is small, and so noisy. A few paths cost less than finding it did."""
    for_quotes = valuation.for_moves("quotes", _SHARE)
    return for_quotes.on(for_quotes.budget._replace(fewest=min(2 * valuation.paths, _FREE_PATHS)))


def _horizons(positions: Sequence[Position]) -> Mapping[Model, float]:
    horizons: dict[Model, float] = {}
    for valuation, *_ in positions:
        for model in (
            valuation.group.today.law.models if isinstance(valuation, ExoticValuation) else ()
        ):
            horizons[model] = max(horizons.get(model, 0), float(valuation.maturity.max()))
    return horizons


def _of_europeans(valuation: EuropeanValuation, weight: Floats, edges: Floats) -> Estimate:
    """A model that is fitted again gives back the moved quotes. So these need no moved model."""
    contracts, vol = valuation.contracts, valuation.pricing.estimates.vol
    has_vol = vol > 0
    k = contracts.log_strike
    vol = np.where(has_vol, vol, 1)
    deviation = vol * np.sqrt(contracts.maturity)
    vega = unit_vega(vol, contracts.maturity, k) * contracts.forward * contracts.discount
    by_price = ((k / deviation) ** 2 - deviation**2 / 4) / vol  # the vega's slope, for its errors
    vegas: Estimate = (valuation.value - valuation.value.value) * by_price + vega
    shares = np.zeros((len(edges) + 1, len(weight)))
    for place in np.unique(valuation.row_model).tolist():
        rows = valuation.row_model == place
        expiries = quoted_expiries(valuation.models[place], edges)
        shares[:, rows] = bucket_weights(expiries, edges, contracts.maturity[rows])
    return vegas.summed(
        np.where(has_vol, shares * weight, 0) * np.array([np.ones(len(k)), k])[:, None]
    )


def to_the_rates(
    positions: Sequence[Position], deltas: Sequence[tuple[Position, Estimate]], edges: Floats
) -> Estimate:
    """To the zero rates and then to the dividend yields, each by bucket. `deltas` has those of the
    Europeans, as their rows were condensed."""
    risks = Estimate.zeros(2, len(edges) + 1)

    def by_bucket(values: Estimate, maturity: Floats, weight: Floats) -> Floats:
        return values.summed(in_buckets(edges, maturity) * weight * maturity).parts

    for valuation, weight, _ in positions:
        if isinstance(valuation, EuropeanValuation):
            risks.parts[0] -= by_bucket(valuation.value, valuation.maturity, weight)
        elif isinstance(valuation, VixValuation):
            rows = valuation.rows
            risks.parts[0] -= by_bucket(valuation.value, rows.maturity, weight * ~rows.is_future)
        else:
            risks += _by_moves(valuation, weight, edges)
    for (valuation, weight, _), delta in deltas:
        assert isinstance(valuation, EuropeanValuation)
        forward = valuation.contracts.forward
        by_forward = delta * (valuation.spot * forward / (forward + valuation.carried))
        risks.parts[:] += np.multiply.outer(
            [1, -1], by_bucket(by_forward, valuation.maturity, weight)
        )
    return risks


def _by_moves(valuation: Valuation, weight: Floats, edges: Floats) -> Estimate:
    """Over two steps on each side, whose gap shows the bias."""
    last = float(max(valuation.maturity.max(), valuation.dates.max()))
    lows, highs = np.append(0, edges), np.append(edges, np.inf)
    ends = np.minimum(highs, last)
    steps = _FORWARD_STEP * np.sqrt(valuation.models[0].curve.variance_swap(ends) / ends)
    if isinstance(valuation, ExoticValuation):
        valuation = valuation.for_moves("rates", _SHARE)
    else:
        steps /= 100
    shares, is_used = np.array([-2, -1, 1, 2]), lows < last + 1  # a payment may come later
    moves = [
        Move(rates=RateMove(low, high, *(share * step * np.eye(2)[kind]).tolist()))
        for kind in range(2)
        for low, high, step in zip(lows[is_used], highs[is_used], steps[is_used], strict=True)
        for share in shares
    ]
    totals = np.tensordot(valuation.reprice(moves).parts, weight, (1, 0))
    values = Estimate(np.moveaxis(totals.reshape(2, -1, len(shares), totals.shape[-1]), 2, 0))
    near, far = (values[2] - values[1]) / 2, (values[3] - values[0]) / 4
    slopes = near.with_bias(np.abs(far.value - near.value) / 3)
    risks = Estimate.zeros(2, len(lows))
    risks.parts[:, is_used] = (slopes / steps[is_used]).parts
    return risks
