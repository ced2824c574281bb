"""Plans for exotics. A plan keeps the grids, the paths and the rules that `price_exotic` chose."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.baskets.holdings import Holding, Product, law_of
from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.engine.pricer import Accuracy, Purpose
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.models.table import warn_of_rho
from gpu_rbergomi.models.volterra import leverage_of
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.arguments import AnyMarket, AnyModel, GivenModels, checked_holdings
from gpu_rbergomi.pricing.exotic.groups import Group, Priced, price_together
from gpu_rbergomi.pricing.exotic.holdings import value_holdings
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.results import ExoticResult, Tally
from gpu_rbergomi.pricing.exotic.simulator import Scenario
from gpu_rbergomi.pricing.job import DEFAULT_TOL, Job, open_job
from gpu_rbergomi.products.market import Market, for_paths
from gpu_rbergomi.products.status import Status

_PURPOSE = Purpose("exotics/plan", "a plan's exotics")
_HEADROOM = 0.8  # of `tol`, which the plan is made to meet, so that nearby models meet the whole
# A rule is trusted while no vol, parameter, correlation or forward has moved by more than the first
# share, and no discount by more than the second.
_NEAR, _NEAR_DISCOUNT = 0.03, 0.001
_OF_PRICING = "backend", "dtype", "seed", "threads", "devices", "executor"


class _Kept(NamedTuple):
    """A group, the places of its deals among the products, and the steps and paths that they
    get."""

    group: Group
    places: Integers
    accuracy: Accuracy

    def under(self, model: AnyModel, markets: Mapping[str, Market]) -> Group:
        assets = self.group.assets
        today = Scenario(law_of(model, assets), tuple(markets[asset] for asset in assets))
        return replace(self.group, today=today)


@dataclass(frozen=True, repr=False)
class ExoticPlan:
    """Made by `prepare_exotic`. It can be pickled, and used from several threads."""

    _kept: Sequence[_Kept]
    _known: Sequence[tuple[int, Holding]]
    _shape: tuple[int, ...]
    _assets: tuple[str, ...]
    _markets: Mapping[str, Market]
    _date: Any
    _tol: float | None
    _options: Mapping[str, Any]

    @one_blas_thread
    def price(self, model: AnyModel | Iterable[AnyModel], market: AnyMarket = None) -> ExoticResult:
        """What `price_exotic` gives, for one model or many, on the plan's own random numbers.

        Args:
            market: One of the same day. The default is the plan's. The deals stay as they were
                struck, so a moved spot moves no trigger and no initial level.
        """
        given = GivenModels.of(model)
        job = open_job(**self._options)
        if given.assets != self._assets:
            kinds = [
                f"a basket of {listed(a)}" if a else "one asset"
                for a in (self._assets, given.assets)
            ]
            raise InputError(f"The plan is for {kinds[0]}, but the model is of {kinds[1]}.")
        markets = self._markets if market is None else self._moved(given.markets(market))
        size = int(np.prod(self._shape))
        models = given.models
        tally = Tally(len(models) * size, self._assets)
        starts = size * np.arange(len(models))
        for kept in self._kept:
            groups = [kept.under(model, markets) for model in models]
            warn_of_rho([model for group in groups for model in group.today.law.models])
            priced = price_together(groups, job.engine, [kept.accuracy] * len(groups))
            for start, of_group in zip(starts, priced, strict=True):
                value, status = self._judged(kept, of_group, job)
                tally.note(start + kept.places, value, status, of_group.paths, of_group.steps)
        for place, holding in self._known:
            its_market = markets[holding.assets[0]]
            its_market = (
                replace(its_market, spot=holding.market.spot, cash_dividends=None)
                if holding.level
                else its_market
            )
            known = KnownValuation([holding._replace(market=its_market)])
            tally.note(starts + place, known.value, known.status, 0, 0)
        return tally.result(given.shape + self._shape, job)

    def _moved(self, markets: Mapping[str, Market]) -> dict[str, Market]:
        date = next(iter(markets.values())).date
        if date and self._date and date != self._date:
            raise InputError(
                f"The plan's dates are counted from {self._date}, but the market is of {date}. "
                "Prepare another for that day."
            )
        return {name: for_paths(market) for name, market in markets.items()}

    def _judged(self, kept: _Kept, priced: Priced, job: Job) -> tuple[Estimate, Any]:
        """With what a kept rule loses counted in the bias, and with each miss marked."""
        group = priced.group
        value = priced.value
        status = priced.estimates.status.copy()
        if any(group.fitters) and not _is_near(group, kept.group):
            (fresh,) = price_together([group.with_rules(job.engine)], job.engine, [kept.accuracy])
            sides = [-1 if payer.deal.product.is_callable else 1 for payer in group.payers]
            value = value.with_bias(((fresh.value - value) * np.array(sides)).value.clip(0))
        error = (Z_95 * value.stderr + np.abs(value.parts[:, 1])) / group.notionals
        unseen, usual = (
            g.inputs.schedule.unseen_error(g.today.law.models) for g in (group, kept.group)
        )
        is_missed = error > (self._tol or np.inf)
        is_missed |= unseen > max(self._tol or DEFAULT_TOL, 2 * usual)
        status[is_missed & (status == Status.OK.value)] = Status.TOL_NOT_MET.value
        return value, status

    def __repr__(self) -> str:
        most = max((kept.accuracy.paths or 0 for kept in self._kept), default=0)
        return f"<ExoticPlan: {int(np.prod(self._shape)):,} products, on up to {most:,} paths>"


def _is_near(group: Group, fitted: Group) -> bool:
    dates = np.array(group.inputs.schedule.dates)
    (ratios, others, discounts), then = (_marks(each.today, dates) for each in (group, fitted))
    return (
        len(others) == len(then[1])
        and np.allclose(ratios, then[0], _NEAR, 0)
        and np.allclose(others, then[1], _NEAR, _NEAR / 10)
        and np.allclose(discounts, then[2], _NEAR_DISCOUNT, 0)
    )


def _marks(scenario: Scenario, dates: Floats) -> tuple[Floats, Floats, Floats]:
    """The vols and the forwards; the parameters and the correlations; and the rates' discounts."""
    law, markets, *_ = scenario
    vols = [np.sqrt(model.curve.averages(np.append(0, dates))) for model in law.models]
    parameters = [value for model in law.models for value in model.parameters().values()]
    for model in law.models:  # a leverage counts by the vol that it gives on the way
        if leverage := leverage_of(model):
            parameters += leverage(dates[:, None], [-0.3, -0.1, 0, 0.1]).ravel().tolist()
    carries = [market.forward(dates) / market.spot for market in markets]
    discounts = [m.discount(dates) * np.exp(-m.funding_spread * dates) for m in markets]
    return (
        np.array(vols + [market.forward(dates) for market in markets]),
        np.append(parameters, law.matrices()),
        np.array(discounts + carries),
    )


@one_blas_thread
def prepare_exotic(
    model: AnyModel | Iterable[AnyModel],
    products: Product | Iterable[Product],
    market: AnyMarket = None,
    *,
    tol: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> ExoticPlan:
    """Settle once how to price these products, to price them under nearby models and markets.

    The arguments are those of `price_exotic`, but for the Greeks and the bounds. Given several
    models, the grids and the rules are the first one's, and the steps and paths suit the hardest.

    >>> from gpu_rbergomi import Asian, Market, RoughBergomi
    >>> model = RoughBergomi(0.1, 1.9, -0.8, 0.04)
    >>> plan = prepare_exotic(model, Asian([0.5, 1], 100), Market(100))
    >>> up, down = (plan.price(model, Market(spot)).price for spot in (100.5, 99.5))
    >>> float((up - down).round(1))
    0.6
    """
    check_keywords(options, prepare_exotic, open_job)
    given = GivenModels.of(model)
    markets = given.markets(market)
    holdings, shape = checked_holdings(products, given.models[0], markets)
    job = open_job(progress, tol=tol, **options)
    tol = job.accuracy.tol_of_a_price
    kept = []
    known = []
    job = job._replace(accuracy=replace(job.accuracy, tol=tol and _HEADROOM * tol, price_tol=None))
    plain = {name: for_paths(market) for name, market in markets.items()}
    for valuation, places in value_holdings(holdings, job):
        if isinstance(valuation, KnownValuation):
            known += [(place, holdings[place]) for place in places.tolist()]
            continue
        prepared = _Kept(valuation.group, places, valuation.group.accuracy(job.accuracy))
        others = [prepared.under(model, plain) for model in list(given.models)[1:]]
        priced = [
            valuation.priced,
            *price_together(others, job.engine, [prepared.accuracy] * len(others)),
        ]
        paths, steps = max(each.paths for each in priced), max(each.steps for each in priced)
        kept.append(
            prepared._replace(accuracy=prepared.accuracy.fixed(_PURPOSE, paths=paths, steps=steps))
        )
    settings = {name: options[name] for name in _OF_PRICING if name in options}
    date = next(iter(markets.values())).date
    return ExoticPlan(kept, known, shape, given.assets, plain, date, tol, settings)
