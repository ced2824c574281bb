"""Deals that share their paths, made ready to be run in any scenarios."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.baskets.holdings import Holding, law_of
from gpu_rbergomi.common.arrays import Floats, Integers, slices, take
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import MOST_STEPS
from gpu_rbergomi.engine.pricer import Accuracy, Purpose, StepsAndPaths
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.estimators.deals import Deal, Payer
from gpu_rbergomi.estimators.duality import Hedging, hedging_dates
from gpu_rbergomi.estimators.exercise import Stopping
from gpu_rbergomi.estimators.exotic import LEGS, ExoticEstimates
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.payers import ArrayCode, payers_of
from gpu_rbergomi.pricing.exotic.pricer import ExoticPricer
from gpu_rbergomi.pricing.exotic.rules import Fitter, Pilot
from gpu_rbergomi.pricing.exotic.sampler import Options
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, Scenario
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import FEWEST_PATHS
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.schemes import coupling

PATH_UNIT = LEGS * SCRAMBLES
_STATE = "near", "far"
_MOST_NORMALS = 2**18  # for one path of a basket
_MOST_ROWS_BY_STOPS = 2**15  # in one run, whose rows all stay in memory


@dataclass(frozen=True)
class Group:
    """It holds nothing of the back end's, and so can be kept in a plan."""

    assets: tuple[str, ...]
    """Those that any of its deals depends on."""
    today: Scenario
    inputs: PathInputs
    payers: Sequence[Payer]
    fitters: Sequence[Fitter | None]
    """For each payer that has a rule."""
    array_code: ArrayCode

    @classmethod
    def of(
        cls,
        holdings: Sequence[Holding],
        schedule: Schedule,
        job: Job,
        array_code: ArrayCode,
        like: "Group | None" = None,
    ) -> Self:
        """The holdings have one model and one set of markets. `like` is a group of the same deals
        under another model, whose programs may serve. The rules have yet to be fitted."""
        has_state = any(h.product.has_choices or isinstance(h.product, Bermudan) for h in holdings)
        group = cls._empty(holdings, schedule, job, _STATE if has_state else (), array_code)
        if like and like.inputs == group.inputs and not any(like.fitters):
            return replace(group, payers=like.payers, fitters=like.fitters)
        deals = [
            group._deal(holding, schedule.places(holding.product.future_dates))
            for holding in holdings
        ]
        planes = group.inputs.planes(len(group.assets))
        law, markets, *_ = group.today
        fitters = [
            Stopping(d, planes, law.models) if d.product.has_choices else None for d in deals
        ]
        plain = iter(payers_of([d for d in deals if not d.product.has_choices], planes, markets))
        payers = [
            Payer(deal, fitter.fused) if fitter else next(plain)
            for deal, fitter in zip(deals, fitters, strict=True)
        ]
        return replace(group, payers=payers, fitters=fitters)

    @classmethod
    def of_upper_bounds(cls, holdings: Sequence[Holding], job: Job) -> Self:
        """For Bermudans that have the same dates."""
        dates, _ = hedging_dates(np.array(holdings[0].product.future_dates))
        group = cls._empty(holdings, Schedule.of(dates), job, (*_STATE, "first"), ArrayCode())
        deals = [group._deal(holding, np.arange(len(dates))) for holding in holdings]
        planes = group.inputs.planes(len(group.assets))
        fitters = [Hedging(deal, planes, group.today.law.models) for deal in deals]
        payers = [Payer(deal, fitter.fused) for deal, fitter in zip(deals, fitters, strict=True)]
        return replace(group, payers=payers, fitters=fitters)

    @classmethod
    def _empty(
        cls,
        holdings: Sequence[Holding],
        schedule: Schedule,
        job: Job,
        extras: tuple[str, ...],
        array_code: ArrayCode,
    ) -> Self:
        used = {asset for holding in holdings for asset in holding.assets}
        assets, markets = zip(
            *(market for market in holdings[0].markets if market[0] in used), strict=True
        )
        law = law_of(holdings[0].model, assets)
        schedule = schedule.following(law.models, job.accuracy.curve_tol)
        inputs = PathInputs(schedule, job.method.seed, job.method.dtype, extras)
        return cls(assets, Scenario(law, markets), inputs, (), (), array_code)

    def _deal(self, holding: Holding, places: Integers) -> Deal:
        product, level, spot = holding.product, holding.level, holding.market.spot
        notional = product.notional(1.0 if level and level.kind != "each" else spot)
        assets = tuple(map(self.assets.index, holding.assets))
        return Deal(product, level, assets, places, product.initial or spot, notional)

    def with_rules(self, engine: Engine, share: int = 1) -> Self:
        """Fitted in today's scenario, on a pilot that has the usual paths over `share`."""
        if not any(self.fitters):
            return self
        pilot = Pilot(self.today, self.inputs, engine.hardware.local_backend(), share)
        payers = [
            payer._replace(rule=pilot.rule(fitter)) if fitter else payer
            for payer, fitter in zip(self.payers, self.fitters, strict=True)
        ]
        return replace(self, payers=payers)

    def only(self, rows: Sequence[int]) -> Self:
        payers, fitters = [self.payers[row] for row in rows], [self.fitters[row] for row in rows]
        return replace(self, payers=payers, fitters=fitters)

    @property
    def notionals(self) -> Floats:
        return np.array([payer.deal.notional for payer in self.payers])

    def accuracy(self, given: Accuracy) -> Accuracy:
        """On its own grids. `tol` is a bound on the price already, so `price_tol` takes its place
        if that is given."""
        steps = self.inputs.schedule.fewest_steps
        tol = given.tol_of_a_price
        most_steps = min(MOST_STEPS, _MOST_NORMALS // max(coupling.streams(self.today.law), 1))
        if steps > most_steps and len(self.assets) > 1:
            raise InputError(
                f"A deal on {len(self.assets)} assets may have about {most_steps // 4:,} dates, "
                f"but there are {len(self.inputs.schedule.dates):,}."
            )
        while steps < given.first_steps and 2 * steps <= most_steps:
            steps *= 2
        finest = steps << max((min(given.max_steps, most_steps) // steps).bit_length() - 1, 0)
        paths = given.paths and max(given.paths, FEWEST_PATHS)
        most = max(given.max_paths, FEWEST_PATHS)
        asked = {**given.asked, "paths": paths, "max_paths": most, "tol": tol, "price_tol": tol}
        accuracy = Accuracy.of(asked, PATH_UNIT, steps, finest)
        return replace(accuracy, price_tol=None, purpose=Purpose("exotics", "exotics"))

    def run(
        self, engine: Engine, accuracy: Accuracy, scenarios: Sequence[Scenario], options: Options
    ) -> tuple[ExoticEstimates, StepsAndPaths]:
        given = self.inputs, scenarios, self.payers, options, self.array_code
        pricer = ExoticPricer(*given, accuracy.tol or 0)
        return engine.run(pricer, pricer.worklist(), accuracy)

    def or_ended_today(self, values: Estimate, factors: Floats) -> Estimate:
        """The better of each value and of ending the deal today, for whoever may choose. The deals
        are the last axis, and `factors` have one more, for those on each asset's spot."""
        markets = self.today.markets
        for row, (deal, *_) in enumerate(self.payers):
            if 0 not in deal.product.dates:
                continue
            spots = factors[..., row, :] * [market.spot for market in markets]
            level = np.asarray(deal.level_of(spots[..., deal.assets]))
            now = deal.product.if_exercised(level, markets[deal.assets[0]])
            if now is not None:
                of_deal = values.parts[..., row, :]
                sure = Estimate.zeros(*now.shape) + now
                is_better = (
                    now < of_deal[..., 0] if deal.product.is_callable else now > of_deal[..., 0]
                )
                of_deal[...] = np.where(is_better[..., None], sure.parts, of_deal)
        return values


class Priced(NamedTuple):
    """A group in today's scenario."""

    group: Group
    estimates: ExoticEstimates
    steps: int
    paths: int

    @property
    def value(self) -> Estimate:
        estimates, group = self.estimates, self.group
        unit = Estimate.of(estimates.price, estimates.bias, estimates.replicates, estimates.stderr)
        factors = np.ones((len(group.payers), len(group.assets)))
        return group.or_ended_today(unit * group.notionals, factors)


def price_together(
    groups: Sequence[Group], engine: Engine, accuracies: Sequence[Accuracy]
) -> list[Priced]:
    """Groups that have the same grids and normals are scenarios of one run. Each gets the steps and
    paths and the answer that it would get alone."""
    alike = defaultdict(list)
    priced: dict[int, Priced] = {}
    for place, (group, accuracy) in enumerate(zip(groups, accuracies, strict=True)):
        normals = len(group.assets), coupling.streams(group.today.law)
        alike[group.inputs, normals, accuracy.first_steps, accuracy.paths].append(place)
    for (inputs, (assets, _), *_), places in alike.items():
        rows_by_stops = assets * max(inputs.planes(assets).stops, 64)
        for some in slices(len(places), _MOST_ROWS_BY_STOPS // rows_by_stops):
            batch = [groups[place] for place in places[some]]
            priced.update(
                zip(places[some], _in_one_run(batch, engine, accuracies[places[0]]), strict=True)
            )
    return [priced[place] for place in range(len(groups))]


def _in_one_run(groups: Sequence[Group], engine: Engine, accuracy: Accuracy) -> list[Priced]:
    counts = np.array([len(group.payers) for group in groups])
    whole = replace(groups[0], payers=[payer for group in groups for payer in group.payers])
    options = Options.every(1, counts.sum(), len(whole.assets))
    options = options._replace(scenario=np.arange(len(groups)).repeat(counts))
    estimates, spent = whole.run(engine, accuracy, [group.today for group in groups], options)
    rows = np.split(options.payer, counts.cumsum()[:-1])
    return [
        Priced(
            group,
            take(estimates, its_rows),
            int(spent.steps[its_rows].max()),
            int(spent.paths[its_rows].max()),
        )
        for group, its_rows in zip(groups, rows, strict=True)
    ]
