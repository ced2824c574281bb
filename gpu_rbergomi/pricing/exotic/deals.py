"""From products to valuations. A Bermudan first needs a rule, which is fitted on a pilot run."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Array, to_host
from gpu_rbergomi.backends import translated
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.estimators.duality import Hedge, hedging_dates
from gpu_rbergomi.estimators.exercise import Rule
from gpu_rbergomi.estimators.exotic import LEGS
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.pricer import Deal
from gpu_rbergomi.pricing.exotic.scene import Scene, Setting
from gpu_rbergomi.pricing.exotic.schedules import Schedule, share_paths
from gpu_rbergomi.pricing.exotic.valuation import Job, Valuation
from gpu_rbergomi.products.exotics import Bermudan
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic, Seen

_STATE = "near", "far"
_PILOT_PATHS, _PILOT_POINTS = 2**17, 2**22
_PILOT_SEED = 0x51ED270B_5EED0001  # sets the pilot's random numbers apart from those of the price

# The pilot's paths start from spots that are spread by this share of their final deviation, so that
# the rule still holds when the spot is moved.
_DISPERSION = 0.3


class Holding(NamedTuple):
    """A product, with all that decides its price."""

    product: Exotic
    model: Model
    market: Market


def value_holdings(holdings: Sequence[Holding], job: Job) -> list[tuple[Valuation, list[int]]]:
    """Each valuation, with the places of its holdings."""
    alike, found = defaultdict(list), []
    for place, (_, model, market) in enumerate(holdings):
        alike[model, market].append(place)
    for (model, market), places in alike.items():
        products = [holdings[place].product for place in places]
        for schedule, members in share_paths(products):
            valuation = _value_together(
                model, [products[m] for m in members], schedule, market, job
            )
            found.append((valuation, [places[member] for member in members]))
    return found


def _value_together(
    model: Model, products: Sequence[Exotic], schedule: Schedule, market: Market, job: Job
) -> Valuation:
    schedule = schedule.following(model.xi, job.accuracy.curve_tol)
    has_state = any(isinstance(each, Bermudan) for each in products)
    setting = Setting(schedule, market, job.method.seed, job.method.dtype, _STATE * has_state)
    pilot = cache(lambda: _pilot(model, setting, job))
    deals = [
        Deal(
            each,
            Rule.fit(each, pilot()) if isinstance(each, Bermudan) else each.value,
            schedule.places(each.dates),
        )
        for each in products
    ]
    pilot.cache_clear()
    return Valuation.run(model, setting, deals, job)


def upper_bounds(model: Model, products: Sequence[Bermudan], market: Market, job: Job) -> Valuation:
    """Of Bermudans that have the same dates."""
    dates, _ = hedging_dates(np.array(products[0].dates))
    setting = Setting(
        Schedule.of(dates).following(model.xi, job.accuracy.curve_tol),
        market,
        job.method.seed,
        job.method.dtype,
        (*_STATE, "first"),
    )
    pilot, places = _pilot(model, setting, job), np.arange(len(dates))
    deals = [Deal(each, Hedge.fit(each, pilot), places) for each in products]
    del pilot
    return Valuation.run(model, setting, deals, job)


@translated()
def _pilot(model: Model, setting: Setting, job: Job) -> Seen:
    """In NumPy, on the first of the finest grids."""
    schedule, backend = setting.schedule, job.engine.hardware.local_backend()
    setting = setting._replace(seed=setting.seed ^ _PILOT_SEED)
    scene = Scene(model, setting, schedule.fewest_steps, grids=1)
    samples = min(_PILOT_PATHS, _PILOT_POINTS // len(schedule.dates)) // LEGS
    samples = max(samples - samples % SCRAMBLES, SCRAMBLES)
    seen = scene.seen(scene.paths(backend, range(samples), lambda: None), backend)
    names = "spots", "near_vols", "far_vols", "increments"
    arrays: dict[str, Array] = {
        n: to_host(a.T).T for n in names if (a := getattr(seen, n)) is not None
    }
    deviation = _DISPERSION * min(scene.cells[0].mean_variance, 1) ** 0.5
    normals = to_host(backend.normals(setting.seed, 0, range(samples), 1, setting.dtype))
    arrays["spots"] *= np.exp(deviation * normals.reshape(-1, 1))
    return replace(seen, xp=np, **arrays)
