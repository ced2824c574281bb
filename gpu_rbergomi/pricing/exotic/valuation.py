"""Products that share their paths: priced once to the accuracy that is wanted, and then on the same
random numbers after moves. A Bermudan first needs a rule, which is fitted on a pilot run."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.common.arrays import Array, Floats, Integers, take, to_host
from gpu_rbergomi.common.errors import FallbackWarning, InputError, warn
from gpu_rbergomi.common.options import MOST_STEPS
from gpu_rbergomi.engine.pricer import Accuracy, Effort, Purpose
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.exercise import hedging_dates
from gpu_rbergomi.estimators.exotic import LEGS, ExoticEstimates
from gpu_rbergomi.models.table import ModelTable, warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.pricer import Deal, ExoticPricer, Value
from gpu_rbergomi.pricing.exotic.rules import Pilot
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, Schedule, share_paths
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import FEWEST_PATHS, Budget, Move, Valuation, moved_models
from gpu_rbergomi.products.exotics import Bermudan, Payoff
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, Holding, ObservedPaths
from gpu_rbergomi.products.status import Status

_PATH_UNIT = LEGS * SCRAMBLES
# The narrowest move of the spot is a share of its deviation on the first date, and the widest of
# that on the last.
_NARROWEST, _WIDEST, _FEWEST_STEPS, _MOST_STEPS = 0.05, 0.8, 4, 8
_STATE = "near", "far"
PILOT_PATHS = 2**17
_SHOCKS_SHARE = 4  # a shock takes the paths of the price, and of its pilot, over this


class ExoticValuation(Valuation):
    """Of the job's method, only the seed and the dtype count."""

    vol_steps, time_steps = np.array([0.1, 0.2, 0.4]), np.array([0.15, 0.3, 0.6])
    segment_steps = jump_steps = np.array([-0.1, 0.1])

    def __init__(self, model: Model, inputs: PathInputs, deals: Sequence[Deal], job: Job) -> None:
        self.models, self.row_model = ModelTable.of([model]), np.zeros(1, np.int64)
        self.inputs, self.deals, self._engine = inputs, deals, job.engine
        self.dates, self.spot = np.array([inputs.schedule.dates]), inputs.market.spot
        self.maturity = np.array([deal.product.dates[-1] for deal in deals])
        self._accuracy = _accuracy_on(inputs.schedule, job.accuracy)
        self._notionals = np.array([deal.product.notional(self.spot) for deal in deals])
        self._pilot: Pilot | None = None
        """If there is one, a Bermudan takes its rule from that, for each move of the spot."""
        self._found, spent = self._run([model], inputs, deals, self._accuracy)
        self.status = self._found.status
        self.steps, self.paths = int(spent.steps.max()), int(spent.paths.max())
        self.budget = self._budget("greeks", 2)

    @property
    def value(self) -> Estimate:
        found = self._found
        unit = Estimate.of(found.price, found.bias, found.replicates, found.stderr)
        return self._or_exercised(unit * self._notionals, np.ones(len(self.deals)))

    def _or_exercised(self, values: Estimate, spot_factors: Floats) -> Estimate:
        """The last axis has the rows."""
        for row, deal in enumerate(self.deals):
            if (now := deal.product.if_exercised(self.spot * spot_factors[..., row])) is not None:
                own, sure = values.parts[..., row, :], Estimate.zeros(*now.shape) + now
                own[...] = np.where((now > own[..., 0])[..., None], sure.parts, own)
        return values

    def condensed(self, weight: Floats) -> tuple[Valuation, Floats]:
        """A book's risk takes about 27 simulations, and is to cost no more than ten prices."""
        return self.on(self._budget("totals", 4)), weight

    def roughly(self) -> Self:
        return self.on(self._budget("segments", 8))

    def shocked(self, weight: Floats, spot_moves: Floats, vol_moves: Floats) -> Estimate:
        """A shock is too large for a Bermudan to keep its rule."""
        rough = self.on(self._budget("shocks", _SHOCKS_SHARE))
        if not any(isinstance(deal.product, Bermudan) for deal in self.deals):
            return Valuation.shocked(rough, weight, spot_moves, vol_moves)
        totals = Estimate.zeros(len(spot_moves), len(vol_moves))
        backend, paths = self._engine.hardware.local_backend(), PILOT_PATHS // _SHOCKS_SHARE
        for column, vol in enumerate(vol_moves):
            rough.models = moved_models(self.models, self.row_model, [Move(vol=vol)])[0]
            rough._pilot = Pilot(rough.models[0], self.inputs, backend, paths)
            values = Valuation.shocked(rough, weight, spot_moves, np.zeros(1))
            totals.parts[:, column] = values.parts[:, 0]
        return totals

    def only(self, rows: Integers) -> Self:
        """These of its deals."""
        other = copy(self)
        other.deals, other._found = [self.deals[row] for row in rows], take(self._found, rows)
        other.maturity, other.status = self.maturity[rows], self.status[rows]
        other._notionals = self._notionals[rows]
        return other

    def _budget(self, moves: str, share: int) -> Budget:
        """A price that had few paths leaves its moves twice that share."""
        fewest = 2 * min(self.paths, self._accuracy.first_paths) // share
        return Budget(Purpose(f"exotics/{moves}", f"the exotics' {moves}"), share, fewest)

    def spot_steps(self) -> tuple[Floats, Floats]:
        """They have few bits, so that float32 moves the spot by just these shares."""
        ends = np.array([(d.product.future_dates[0], d.product.dates[-1]) for d in self.deals])
        first, last = np.minimum(np.sqrt(self.models[0].curve.variance_swap(ends) * ends), 0.5).T
        count = 1 + np.log2(_WIDEST * last / (_NARROWEST * first)).max().round()
        fractions, exponents = np.frexp(np.maximum(_WIDEST * last, 2**-10))
        widest = np.ldexp(np.round(8 * fractions) / 8, exponents)
        shares = np.outer(
            0.5 ** np.arange(np.clip(count, _FEWEST_STEPS, _MOST_STEPS))[::-1], widest
        )
        return np.log1p(-shares), np.log1p(shares)

    def reprice(self, moves: Sequence[Move]) -> Estimate:
        """Spots share a simulation, and models that are wanted at the same spots share a run. For a
        Greek a Bermudan keeps its rule, which changes its price only to second order."""
        models, places = moved_models(self.models, self.row_model, moves)
        ones = np.ones(len(self.deals))
        keys = []
        by_model = defaultdict(list)
        runs = defaultdict(list)
        for move, place in zip(moves, places[:, 0].tolist(), strict=True):
            factors = tuple((np.round(np.exp(move.spot * ones) * 2**44) / 2**44).tolist())
            keys.append((time := (np.asarray(move.years).item(), move.rolls), place, factors))
            by_model[time, place].append(factors)
        for (time, place), spots in by_model.items():
            runs[time, tuple(dict.fromkeys(spots))].append(place)
        paths = int(self.budget.paths(self.paths)) // _PATH_UNIT * _PATH_UNIT
        accuracy = self._accuracy.fixed(self.budget.purpose, paths=paths, steps=self.steps)
        prices = {}
        for (time, wanted), own in runs.items():
            deals = [self._moved(d, each[i]) for i, d in enumerate(self.deals) for each in wanted]
            inputs = self.inputs.after(*time)
            found, _ = self._run([models[p] for p in own], inputs, deals, accuracy, is_moved=True)
            parts = Estimate.of(found.price, found.bias, found.replicates).parts
            by_move = parts.reshape(len(own), len(ones), len(wanted), -1)
            for (i, place), (j, factors) in product(enumerate(own), enumerate(wanted)):
                prices[time, place, factors] = by_move[i, :, j]
        values = Estimate(np.array([prices[key] for key in keys])) * self._notionals
        return self._or_exercised(values, np.array([factors for _, _, factors in keys]))

    def _moved(self, deal: Deal, spot_factor: float) -> Deal:
        if self._pilot and isinstance(deal.product, Bermudan):
            deal = deal._replace(value=self._pilot.rule(deal.product, spot_factor))
        return deal._replace(move=spot_factor)

    def _run(
        self,
        models: Sequence[Model],
        inputs: PathInputs,
        deals: Sequence[Deal],
        accuracy: Accuracy,
        is_moved: bool = False,
    ) -> tuple[ExoticEstimates, Effort]:
        """Every deal under every model, in that order."""
        row_model, term = np.divmod(np.arange(len(models) * len(deals)), len(deals))
        maturity = np.full(len(term), inputs.schedule.dates[-1])
        worklist = Worklist.build(models, row_model, maturity, term.astype(float))
        state_model = self.models[0] if is_moved and inputs.extras else None
        pricer = ExoticPricer(inputs, deals, accuracy.tol or 0, state_model)
        found, spent = self._engine.run(pricer, worklist, accuracy)
        return take(found, worklist.row_option), spent


def _accuracy_on(schedule: Schedule, given: Accuracy) -> Accuracy:
    """`tol` is a bound on the price already, so `price_tol` takes its place if that is given."""
    steps, tol = schedule.fewest_steps, given.price_tol or given.tol
    while steps < given.first_steps and 2 * steps <= MOST_STEPS:
        steps *= 2
    finest = steps << max((given.max_steps // steps).bit_length() - 1, 0)
    paths = given.paths and max(given.paths, FEWEST_PATHS)
    most = max(given.max_paths, FEWEST_PATHS)
    asked = {**given.asked, "paths": paths, "max_paths": most, "tol": tol, "price_tol": tol}
    accuracy = Accuracy.of(asked, _PATH_UNIT, steps, finest)
    return replace(accuracy, price_tol=None, purpose=Purpose("exotics", "exotics"))


def value_holdings(holdings: Sequence[Holding], job: Job) -> Iterator[tuple[Valuation, Integers]]:
    """Each valuation, with the places of its holdings."""
    warn_of_rho([each.model for each in holdings])
    if job.engine.saved and any(isinstance(each.product, Payoff) for each in holdings):
        raise InputError(
            "A Payoff cannot have a checkpoint, as saved work could not tell if its function had "
            "changed."
        )
    alike: dict[tuple[Model, Market], list[int]] = defaultdict(list)
    known: list[int] = []
    users = _UsersPayoffs()
    for place, (each, model, market) in enumerate(holdings):
        (alike[model, market] if each.needs_paths else known).append(place)
    if known:
        yield KnownValuation([holdings[place] for place in known]), np.array(known)
    for (model, market), places in alike.items():
        products = [holdings[place].product for place in places]
        value_together = partial(_value_together, model, market, job, users)
        for valuation, members in _value_in_groups(products, value_together):
            yield valuation, np.array(places)[members]


def _value_in_groups(
    products: Sequence[Exotic],
    value_together: Callable[[Schedule, Sequence[Exotic]], ExoticValuation],
) -> Iterator[tuple[ExoticValuation, Integers]]:
    """Heavy tails are judged on a whole path, which may run on long after a product has ended. So
    one that is marked for them is valued again, on its own dates alone."""
    for schedule, group in share_paths(products):
        members = np.array(group)
        valuation = value_together(schedule, [products[member] for member in members])
        has_fewer_dates = [len(products[m].future_dates) < len(schedule.dates) for m in members]
        is_doubted = (valuation.status == Status.HEAVY_TAILS.value) & has_fewer_dates
        if not is_doubted.all():
            yield valuation.only(np.flatnonzero(~is_doubted)), members[~is_doubted]
        by_dates = defaultdict(list)
        for member in members[is_doubted].tolist():
            by_dates[products[member].future_dates].append(member)
        for dates, alike in by_dates.items():
            alone = value_together(Schedule.of(np.array(dates)), [products[m] for m in alike])
            yield alone, np.array(alike)


def _value_together(
    model: Model,
    market: Market,
    job: Job,
    users: "_UsersPayoffs",
    schedule: Schedule,
    products: Sequence[Exotic],
) -> ExoticValuation:
    has_state = any(isinstance(each, Bermudan) for each in products)
    inputs = _inputs(model, schedule, market, job, _STATE * has_state)
    pilot, deals = _pilot(model, inputs, job) if has_state else None, []
    for each in products:
        value: Value = partial(users.value, each) if isinstance(each, Payoff) else each.value
        value = partial(_with_past, each, value) if each.is_live else value
        value = pilot.rule(each) if pilot and isinstance(each, Bermudan) else value
        deals.append(Deal(each, value, schedule.places(each.future_dates)))
    del pilot  # whose paths may take much of a card's memory
    return ExoticValuation(model, inputs, deals, job)


def _with_past(product: Exotic, value: Value, observed: ObservedPaths) -> Array:
    return value(observed.with_past(product))


def upper_bounds(
    model: Model, products: Sequence[Bermudan], market: Market, job: Job
) -> ExoticValuation:
    """Of Bermudans that have the same dates."""
    dates, _ = hedging_dates(np.array(products[0].future_dates))
    inputs = _inputs(model, Schedule.of(dates), market, job, (*_STATE, "first"))
    hedges = list(map(_pilot(model, inputs, job).hedge, products))
    deals = [Deal(*pair, np.arange(len(dates))) for pair in zip(products, hedges, strict=True)]
    return ExoticValuation(model, inputs, deals, job)


def _inputs(
    model: Model, schedule: Schedule, market: Market, job: Job, extras: tuple[str, ...]
) -> PathInputs:
    schedule = schedule.following(model.xi, job.accuracy.curve_tol)
    return PathInputs(schedule, market, job.method.seed, job.method.dtype, extras)


def _pilot(model: Model, inputs: PathInputs, job: Job) -> Pilot:
    return Pilot(model, inputs, job.engine.hardware.local_backend(), PILOT_PATHS)


class _UsersPayoffs:
    """Runs those of one call: on a GPU's arrays if they can take them, and else on a copy."""

    def __init__(self) -> None:
        self._on_host: list[object] = []

    def value(self, product: Payoff, seen: ObservedPaths) -> Array:
        if seen.xp is np:
            return product.value(seen)
        why = ""
        if not any(product.function is each for each in self._on_host):
            try:
                return product.value(seen)
            except MemoryError:
                raise
            except Exception as error:  # if the function is at fault, NumPy will raise it again
                why = f"{type(error).__name__}: {str(error)[:200]}"
        paid = product.value(replace(seen, spots=to_host(seen.spots.T).T, xp=np))
        if not self._on_host:
            warn(
                "A Payoff's function does not take CuPy's arrays, so it runs on the CPU, on a copy "
                "of the paths. To make it fast, use only what CuPy has too, and make any array of "
                f"your own with cupy.get_array_module(spots).asarray. ({why})",
                FallbackWarning,
            )
        self._on_host += [product.function] * bool(why)
        return seen.xp.asarray(paid)
