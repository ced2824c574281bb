"""Products that share their paths: priced once to the accuracy that is wanted, and then on the same
random numbers after moves. A Bermudan first needs a rule, which is fitted on a pilot run."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.common.arrays import Array, Floats, Integers, take, to_host
from gpu_rbergomi.common.errors import FallbackWarning, InputError, warn
from gpu_rbergomi.common.options import MOST_STEPS
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.pricer import Accuracy, Effort
from gpu_rbergomi.estimators.exercise import ExerciseRule, Hedge, hedging_dates
from gpu_rbergomi.estimators.exotic import LEGS, ExoticEstimates
from gpu_rbergomi.models.table import ModelTable, warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.pricer import Deal, ExoticPricer, Value
from gpu_rbergomi.pricing.exotic.simulator import PathInputs, PathSimulator, Schedule, share_paths
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.pricing.moves import FEWEST_PATHS, Budget, Move, Valuation, moved_models
from gpu_rbergomi.products.exotics import Bermudan, Payoff
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, Holding, ObservedPaths

_PATH_UNIT = LEGS * SCRAMBLES
# The narrowest move of the spot is a share of its deviation on the first date, and the widest of
# that on the last.
_NARROWEST, _WIDEST, _FEWEST_STEPS, _MOST_STEPS = 0.05, 0.8, 4, 8
_STATE = "near", "far"
PILOT_PATHS, _PILOT_POINTS = 2**17, 2**22
_PILOT_SEED = 0x51ED270B_5EED0001  # sets the pilot's random numbers apart from those of the price
# The pilot's paths start from spots that are spread by this share of their final deviation, so that
# the rule still holds when the spot is moved.
_DISPERSION = 0.3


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
        self._found, spent = self._run([model], inputs, deals, self._accuracy)
        self.status = self._found.status
        self.steps, self.paths = int(spent.steps.max()), int(spent.paths.max())
        self.budget = self._budget("Greeks", 2)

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
        return Valuation.shocked(self.on(self._budget("shocks", 4)), weight, spot_moves, vol_moves)

    def _budget(self, purpose: str, share: int) -> Budget:
        """A price that had few paths leaves its moves twice that share."""
        fewest = 2 * min(self.paths, self._accuracy.first_paths) // share
        return Budget(f"the exotics' {purpose}", share, fewest)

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
        """Spots share a simulation, and models that are wanted at the same spots share a run. A
        Bermudan keeps its rule, which changes its price only to second order."""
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
            deals = [d._replace(move=each[i]) for i, d in enumerate(self.deals) for each in wanted]
            found, _ = self._run(
                [models[p] for p in own], self.inputs.after(*time), deals, accuracy
            )
            parts = Estimate.of(found.price, found.bias, found.replicates).parts
            by_move = parts.reshape(len(own), len(ones), len(wanted), -1)
            for (i, place), (j, factors) in product(enumerate(own), enumerate(wanted)):
                prices[time, place, factors] = by_move[i, :, j]
        values = Estimate(np.array([prices[key] for key in keys])) * self._notionals
        return self._or_exercised(values, np.array([factors for _, _, factors in keys]))

    def _run(
        self, models: Sequence[Model], inputs: PathInputs, deals: Sequence[Deal], accuracy: Accuracy
    ) -> tuple[ExoticEstimates, Effort]:
        """Every deal under every model, in that order."""
        row_model, term = np.divmod(np.arange(len(models) * len(deals)), len(deals))
        maturity = np.full(len(term), inputs.schedule.dates[-1])
        plan = Plan.build(models, row_model, maturity, term.astype(float))
        found, spent = self._engine.run(
            ExoticPricer(inputs, deals, accuracy.tol or 0), plan, accuracy
        )
        return take(found, plan.row_option), spent


def _accuracy_on(schedule: Schedule, given: Accuracy) -> Accuracy:
    """`tol` is a bound on the price already, so `price_tol` takes its place if that is given."""
    steps, tol = schedule.fewest_steps, given.price_tol or given.tol
    while steps < given.first_steps and 2 * steps <= MOST_STEPS:
        steps *= 2
    finest = steps << max((given.max_steps // steps).bit_length() - 1, 0)
    paths = given.paths and max(given.paths, FEWEST_PATHS)
    most = max(given.max_paths, FEWEST_PATHS)
    asked = {**given.asked, "paths": paths, "max_paths": most, "tol": tol, "price_tol": tol}
    return replace(Accuracy.of(asked, _PATH_UNIT, steps, finest), price_tol=None, purpose="exotics")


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
        for schedule, members in share_paths(products):
            own = [products[member] for member in members]
            has_state = any(isinstance(each, Bermudan) for each in own)
            inputs = _inputs(model, schedule, market, job, _STATE * has_state)
            rules, deals = _fitted(ExerciseRule, own, model, inputs, job), []
            for each in own:
                value: Value = (
                    partial(users.value, each) if isinstance(each, Payoff) else each.value
                )
                value = partial(_with_past, each, value) if each.is_live else value
                value = rules[each] if isinstance(each, Bermudan) else value
                deals.append(Deal(each, value, schedule.places(each.future_dates)))
            yield ExoticValuation(model, inputs, deals, job), np.array(places)[members]


def _with_past(product: Exotic, value: Value, observed: ObservedPaths) -> Array:
    return value(observed.with_past(product))


def upper_bounds(
    model: Model, products: Sequence[Bermudan], market: Market, job: Job
) -> ExoticValuation:
    """Of Bermudans that have the same dates."""
    dates, _ = hedging_dates(np.array(products[0].future_dates))
    inputs = _inputs(model, Schedule.of(dates), market, job, (*_STATE, "first"))
    hedges = _fitted(Hedge, products, model, inputs, job)
    deals = [Deal(each, hedges[each], np.arange(len(dates))) for each in products]
    return ExoticValuation(model, inputs, deals, job)


def _inputs(
    model: Model, schedule: Schedule, market: Market, job: Job, extras: tuple[str, ...]
) -> PathInputs:
    schedule = schedule.following(model.xi, job.accuracy.curve_tol)
    return PathInputs(schedule, market, job.method.seed, job.method.dtype, extras)


def _pilot(model: Model, inputs: PathInputs, backend: Backend) -> ObservedPaths:
    """On the first of the finest grids."""
    schedule, xp = inputs.schedule, backend.xp
    inputs = inputs._replace(seed=inputs.seed ^ _PILOT_SEED)
    simulator = PathSimulator([model], inputs, schedule.fewest_steps, grids=1)
    count = min(PILOT_PATHS, _PILOT_POINTS // len(schedule.dates)) // LEGS
    samples = range(max(count - count % SCRAMBLES, SCRAMBLES))
    observed = simulator.observed(simulator.paths(backend, [0], samples, lambda: None), [0], xp)
    deviation = _DISPERSION * min(simulator.cells[0][0].mean_variance, 1) ** 0.5
    normals, spots = backend.normals(inputs.seed, 0, samples, 1, inputs.dtype), observed.spots
    spots *= xp.exp(deviation * normals.reshape(-1, 1))
    return observed


def _fitted(
    kind: type[ExerciseRule | Hedge],
    products: Sequence[Exotic],
    model: Model,
    inputs: PathInputs,
    job: Job,
) -> dict[Exotic, Value]:
    """A rule or a hedge for each of the Bermudans, on one pilot run."""
    if not (bermudans := {each for each in products if isinstance(each, Bermudan)}):
        return {}
    with (backend := job.engine.hardware.local_backend()).at_home():
        pilot = _pilot(model, inputs, backend)
        return {each: kind.fit(each.after_today, pilot, backend) for each in bermudans}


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
