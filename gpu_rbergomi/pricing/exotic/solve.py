"""`solve` finds the term of a deal that gives it a price.

A few paths first show roughly where that lies. One run to `tol` then prices three values around
it, which share their paths, and a parabola through them gives the answer.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.baskets.holdings import Holding, Product
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.rules import checked_choice, checked_number
from gpu_rbergomi.engine.pricer import Purpose
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.models.table import warn_of_rho
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.exotic.arguments import AnyMarket, AnyModel, GivenModels, checked_holdings
from gpu_rbergomi.pricing.exotic.groups import Group, Priced, price_together
from gpu_rbergomi.pricing.exotic.payers import ArrayCode
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.pricing.job import Job, open_job
from gpu_rbergomi.products.levels import OnAssets
from gpu_rbergomi.products.paths import terms_of
from gpu_rbergomi.products.status import Status

_ROUGH = Purpose("exotics/solve", "the search for a term")
_ROUGH_PATHS, _ROUGH_PILOT_SHARE = 2048, 32
_FIRST_TRIES = np.array([-1.5, -0.5, 0, 0.5, 1.5])  # in units of the term's usual size
_WIDER, _MOST_ROUNDS = 3, 6
_NARROWER = 8  # the last three values lie this many times as close as the two that hold the answer
_COUPON_SIZE = 0.01  # a move of a coupon that matters
_HAS_NO_EFFECT = 3.0  # standard errors, within which a slope cannot be told from 0


@dataclass(frozen=True, kw_only=True)
class Solution:
    term: str
    value: float
    stderr: float
    bias: float
    """These two are the price's, over its slope by the term."""
    slope: float
    product: Product
    """The one that was given, with that value."""
    status: str
    """That of its price."""
    paths: int
    steps: int
    backend: str
    seed: int
    seconds: float


class _Search(NamedTuple):
    holding: Holding
    term: str
    target: float
    job: Job

    def with_value(self, value: float) -> Holding:
        """It raises if the deal cannot have that value."""
        product = replace(self.holding.product, **{self.term: float(value)})  # type: ignore[arg-type]
        product.check_against(self.holding.market.spot)
        if not product.needs_paths:
            raise InputError("its past has settled what it pays, so no term changes its price.")
        return self.holding._replace(product=product)

    def valid(self, values: Floats) -> dict[float, Holding]:
        holdings = {}
        for value in values.tolist():
            with suppress(InputError):
                holdings[value] = self.with_value(value)
        return holdings

    def priced(self, holdings: Sequence[Holding], is_rough: bool) -> Priced:
        """A rough run fits each value's own rule. Otherwise they share the middle one's."""
        job = self.job
        schedule = Schedule.of(np.array(self.holding.product.future_dates))
        group = Group.of(holdings, schedule, job, ArrayCode())
        accuracy = group.accuracy(job.accuracy)
        if is_rough:
            group = group.with_rules(job.engine, _ROUGH_PILOT_SHARE)
            accuracy = accuracy.fixed(_ROUGH, paths=_ROUGH_PATHS, steps=accuracy.first_steps)
        elif any(group.fitters):
            (middle,) = group.only([len(holdings) // 2]).with_rules(job.engine).payers
            group = replace(group, payers=[p._replace(rule=middle.rule) for p in group.payers])
        return price_together([group], job.engine, [accuracy])[0]

    def roughly(self, start: float, size: float) -> tuple[float, float]:
        """The value, and the gap between the two tries that hold it. Of several values, it is the
        nearest to the start."""
        values, misses = np.empty(0), np.empty(0)
        is_within_noise = False
        for round_ in range(_MOST_ROUNDS):
            tries = self._tries(start, size * _WIDER**round_, values)
            if tries:
                prices = self.priced(list(tries.values()), is_rough=True).value
                gaps = prices.value - self.target
                is_within_noise |= bool((np.abs(gaps) < _HAS_NO_EFFECT * prices.stderr).any())
                values = np.append(values, list(tries))
                misses = np.append(misses, gaps)
                values, misses = np.sort(values), misses[np.argsort(values)]
            holds = np.flatnonzero((misses[:-1] * misses[1:] <= 0) & (np.diff(misses) != 0))
            if len(holds):
                low = holds[np.abs(values[holds] + values[holds + 1] - 2 * start).argmin()]
                ends = values[low : low + 2]
                first = max(min(low - 1, len(values) - 4), 0)
                root = _root(values[first : first + 4], misses[first : first + 4], ends)
                return float(np.clip(root, *ends)), ends[1] - ends[0]
        tried = f"{self.term} from {values[0]:.6g} to {values[-1]:.6g}"
        reach = f"from about {misses.min() + self.target:.4g} to {misses.max() + self.target:.4g}"
        if is_within_noise:
            raise InputError(
                f"With a {tried}, the price runs {reach}. {self.target:g} is within the noise of "
                f"one end of that range, so it does not pin the {self.term} down."
            )
        raise InputError(f"No {tried} gives a price of {self.target:g}. Their prices run {reach}.")

    def _tries(self, start: float, size: float, tried: Floats) -> dict[float, Holding]:
        """One that the deal cannot have is moved towards the furthest that it has had."""
        tries: dict[float, Holding] = {}
        for value in np.setdiff1d(start + size * _FIRST_TRIES, tried).tolist():
            known = np.append(tried, [start, *tries])
            inner = known.max() if value > start else known.min()
            if not self.valid(np.array([value])):
                for _ in range(12):
                    middle = (inner + value) / 2
                    inner, value = (
                        (middle, value) if self.valid(np.array([middle])) else (inner, middle)
                    )
                value = inner
            if not np.isclose(value, [*tried, *tries], 0, size / 1000).any():
                tries |= self.valid(np.array([value]))
        return tries

    def around(self, centre: float, step: float) -> dict[float, Holding]:
        """Three values in order. They lie on one side if the other has no room."""
        for shares in (-1, 0, 1), (0, 1, 2), (-2, -1, 0):
            holdings = self.valid(centre + step * np.array(shares))
            if len(holdings) == len(shares):
                return holdings
        return self.around(centre, step / 2)


@one_blas_thread
def solve(
    model: AnyModel,
    product: Product,
    market: AnyMarket,
    term: str,
    price: float,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Solution:
    """The coupon, strike, barrier or other term at which a product has this price.

    Args:
        term: The name of one of the product's arguments. The search starts from its own value.
        **options: Those of `price_exotic`. `tol` bounds the error of the price.

    >>> from gpu_rbergomi import Autocallable, Market, RoughBergomi
    >>> note = Autocallable([0.25, 0.5, 0.75, 1], trigger=1, coupon=0.02, protection=0.7)
    >>> result = solve(RoughBergomi(0.1, 1.9, -0.8, 0.04), note, Market(100, 0.03), "coupon", 1)
    >>> round(result.value, 2), result.status
    (0.03, 'ok')
    """
    started = time.perf_counter()
    check_keywords(options, solve, open_job)
    given = GivenModels.of(model)
    holdings, shape = checked_holdings(product, given.models[0], given.markets(market))
    if given.shape or shape:
        raise InputError("solve takes one model and one product, and no list of either.")
    (holding,) = holdings
    job = open_job(progress, **options)
    warn_of_rho(holding.models)
    start, size = _start(holding, term)
    search = _Search(holding, term, checked_number("price", price, "price"), job)
    search.with_value(start)

    if term == "coupon" and not holding.product.is_callable:  # the price is a straight line in it
        tries = search.valid(np.array([0, _COUPON_SIZE]))
        is_straight = True
    else:
        centre, gap = search.roughly(start, size)
        tries = search.around(centre, gap / _NARROWER)
        is_straight = False
    for _ in range(_MOST_ROUNDS):
        values = np.array(list(tries))
        priced = search.priced(list(tries.values()), is_rough=False)
        prices = priced.value
        step = values[1] - values[0]
        rise = prices[-1] - prices[0]
        if not abs(rise.value) > _HAS_NO_EFFECT * rise.stderr:
            raise InputError(
                f"The price is about {prices.value[0]:.4g} for any {term} from {values[0]:.6g} to "
                f"{values[-1]:.6g}, as far as its paths show. So it does not pin the {term} down."
            )
        value = _root(values, prices.value - search.target, values[[0, -1]])
        if is_inside := is_straight or values[0] - step / 4 <= value <= values[-1] + step / 4:
            break
        centre = np.clip(value, values[0] - _NARROWER * step, values[-1] + _NARROWER * step)
        tries = search.around(centre, step) if search.valid(np.array([centre])) else tries

    there, slope = _at(value, values, prices)
    errors = (there / slope).named("")
    status = str(priced.estimates.status[np.abs(values - value).argmin()])
    tol = job.accuracy.tol_of_a_price or np.inf
    is_missed = Z_95 * there.stderr + abs(there.parts[1]) > tol * priced.group.notionals[0]
    if is_straight and is_missed and status == Status.OK:
        # It lies far from the two that were tried.
        values = np.array([value - _COUPON_SIZE / 10, value])
        priced = search.priced([search.with_value(each) for each in values], is_rough=False)
        value = _root(values, priced.value.value - search.target, values)
        there, slope = _at(value, values, priced.value)
        errors = (there / slope).named("")
        status = str(priced.estimates.status[1])
    return Solution(
        term=term,
        value=value,
        stderr=float(errors["_stderr"]),
        bias=float(errors["_bias"]),
        slope=slope,
        product=_with(product, {term: value}),
        status=status if is_inside or status != Status.OK else Status.TOL_NOT_MET.value,
        paths=priced.paths,
        steps=priced.steps,
        backend=job.engine.hardware.backend_name,
        seed=job.method.seed,
        seconds=time.perf_counter() - started,
    )


def _start(holding: Holding, term: str) -> tuple[float, float]:
    """The term's own value, and the size of a move of it that would matter."""
    product = holding.product
    terms = terms_of(type(holding.product))
    names = [
        name for name, term in terms.items() if term.rule and term.unit in ("share", "currency")
    ]
    checked_choice(
        "term", term, [n for n in names if n not in ("past", "initial", "days_per_year")]
    )
    start = getattr(product, term)
    last = product.dates[-1]
    if not isinstance(start, float) or not np.isfinite(start):
        raise InputError(
            f"The product's {term} is {start!r:.60}, but must be one finite number to start from."
        )
    variance = max(float(model.curve.variance_swap(last) * last) for model in holding.models)
    deviation = min(variance**0.5, 0.5)
    if term == "coupon":
        return start, _COUPON_SIZE
    if terms[term].unit == "currency":
        return start, deviation * holding.market.spot
    if terms[term].rule == "share_of_spot":
        return start, deviation
    return start, abs(start) / 2 or 0.05


def _root(values: Floats, misses: Floats, ends: Floats) -> float:
    """Of the polynomial through them: the one nearest to that of the straight line between the
    `ends`, which are two of the values."""
    low, high = np.interp(ends, values, misses)
    straight = ends[0] - low * (ends[1] - ends[0]) / (high - low)
    roots = np.polynomial.Polynomial.fit(values, misses, len(values) - 1).roots()
    real = roots.real[np.abs(roots.imag) == 0]
    near = real[np.abs(real - straight) <= (ends[1] - ends[0]) / 2]
    return float(near[np.abs(near - straight).argmin()] if len(near) else straight)


def _at(value: float, values: Floats, prices: Estimate) -> tuple[Estimate, float]:
    """The price there, and its slope. What a parabola leaves out is counted in the bias, as the
    next term of a series that falls as its own terms do."""
    step = values[1] - values[0]
    weights = np.linalg.inv(np.vander((values - value) / step, increasing=True))
    there, slope, *bend = (prices.summed(row) for row in weights)
    if bend:
        there = there.with_bias(np.array(bend[0].value ** 2 / abs(slope.value) / 2))
    return there, float(slope.value / step)


def _with(product: Product, terms: Mapping[str, Any]) -> Product:
    if isinstance(product, OnAssets):
        return replace(product, product=replace(product.product, **terms))
    return replace(product, **terms)
