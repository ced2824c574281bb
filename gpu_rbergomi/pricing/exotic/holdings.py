"""Sorts holdings into groups that share their paths, and prices each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_rbergomi.baskets.holdings import Holding
from gpu_rbergomi.common.arrays import Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.misfit import Misfit
from gpu_rbergomi.models.table import warn_of_rho
from gpu_rbergomi.pricing.exotic.groups import Group, price_together
from gpu_rbergomi.pricing.exotic.known import KnownValuation
from gpu_rbergomi.pricing.exotic.payers import ArrayCode
from gpu_rbergomi.pricing.exotic.schedules import Schedule, share_paths
from gpu_rbergomi.pricing.exotic.valuation import ExoticValuation
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.exotics import Payoff
from gpu_rbergomi.products.status import Status

Valued = tuple[ExoticValuation | KnownValuation, Integers]
"""A valuation, with the places of its holdings."""


def value_holdings(
    holdings: Sequence[Holding], job: Job, together: bool = False
) -> Iterator[Valued]:
    """With `together`, groups under different models share a run where they can. Without it, each
    has saved work of its own."""
    warn_of_rho([model for holding in holdings for model in holding.models])
    if job.engine.saved and any(isinstance(holding.product, Payoff) for holding in holdings):
        raise InputError(
            "A Payoff cannot have a checkpoint, as saved work could not tell if its function had "
            "changed."
        )
    alike = defaultdict(list)
    known = defaultdict(list)
    array_code = ArrayCode()
    for place, holding in enumerate(holdings):
        if holding.product.needs_paths:
            alike[holding.model, holding.markets].append(place)
        else:
            known[holding.assets].append(place)
    _warn_of_misfits([holdings[place] for places in alike.values() for place in places])
    for places in known.values():
        yield KnownValuation([holdings[place] for place in places]), np.array(places)
    groups = _groups(holdings, list(alike.values()), job, array_code)
    for batch in [list(groups)] if together else ([group] for group in groups):
        for valuation, members in _valued(batch, job):
            yield from _with_fair_tails(valuation, members, holdings, job)


def _warn_of_misfits(holdings: Sequence[Holding]) -> None:
    ends: dict[int, tuple[Misfit, list[float]]] = {}
    for holding in holdings:
        for misfit in filter(None, (model.curve.misfit for model in holding.models)):
            ends.setdefault(id(misfit), (misfit, []))[1].append(holding.product.dates[-1])
    for misfit, maturities in ends.values():
        misfit.warn_at(np.array(maturities))


def _groups(
    holdings: Sequence[Holding], alike: list[list[int]], job: Job, array_code: ArrayCode
) -> Iterator[tuple[Group, Integers]]:
    """The same products under the next model are sorted and traced only once."""
    last_key = None
    like: dict[int, Group] = {}
    for places in alike:
        # Equal markets may differ in the sign of a zero, and saved work is filed under the first.
        sharing = [
            holdings[place]._replace(markets=holdings[places[0]].markets) for place in places
        ]
        key = [(id(h.product), id(h.level), id(h.markets)) for h in sharing]
        if key != last_key:
            last_key = key
            like = {}
            schedules = share_paths([each.product for each in sharing])
        for number, (schedule, members) in enumerate(schedules):
            some = [sharing[member] for member in members]
            like[number] = Group.of(some, schedule, job, array_code, like.get(number))
            yield like[number], np.array(places)[members]


def _valued(
    batch: Sequence[tuple[Group, Integers]], job: Job
) -> Iterator[tuple[ExoticValuation, Integers]]:
    groups = [group.with_rules(job.engine) for group, _ in batch]
    priced = price_together(groups, job.engine, [group.accuracy(job.accuracy) for group in groups])
    for of_group, (_, members) in zip(priced, batch, strict=True):
        yield ExoticValuation(of_group, job), members


def _with_fair_tails(
    valuation: ExoticValuation, members: Integers, holdings: Sequence[Holding], job: Job
) -> Iterator[Valued]:
    """Heavy tails are judged on whole paths, which may run on long after a product has ended, and
    on assets that it does not have. So one that is marked for them is valued again, on its own."""
    group = valuation.group
    by_terms = defaultdict(list)
    whole = len(group.inputs.schedule.dates), len(group.assets)
    is_doubted = valuation.status == Status.HEAVY_TAILS.value
    for row in np.flatnonzero(is_doubted).tolist():
        holding = holdings[members[row]]
        dates = holding.product.future_dates
        is_doubted[row] = (len(dates), len(holding.assets)) != whole
        if is_doubted[row]:
            by_terms[dates, holding.assets].append(members[row])
    if not by_terms:
        yield valuation, members
    elif not is_doubted.all():
        yield valuation.only(np.flatnonzero(~is_doubted)), members[~is_doubted]
    for (dates, _), places in by_terms.items():
        some = [holdings[place] for place in places]
        alone = Group.of(some, Schedule.of(np.array(dates)), job, group.array_code)
        yield from _valued([(alone, np.array(places))], job)


def upper_bounds(holdings: Sequence[Holding], job: Job) -> ExoticValuation:
    """Of Bermudans that have the same dates."""
    ((valuation, _),) = _valued([(Group.of_upper_bounds(holdings, job), np.empty(0, int))], job)
    return valuation
