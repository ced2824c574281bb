"""From deals to the programs that pay them. A user's `Payoff` becomes one too, where it can."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np

from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.programs import MOST_OUTPUTS, Evaluation
from gpu_rbergomi.common.arrays import Array, Floats, slices, to_host
from gpu_rbergomi.common.errors import FallbackWarning, warn
from gpu_rbergomi.estimators.deals import Deal, Fused, Payer, Planes
from gpu_rbergomi.estimators.graph import TooManyRegisters
from gpu_rbergomi.estimators.tracing import program_of
from gpu_rbergomi.products.exotics import Payoff
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import ObservedPaths

# A payoff's program is used only if, on so many paths, it pays within this of what its code does.
_TRIAL_PATHS, _TRIAL_ERROR = 96, 1e-3


def payers_of(deals: Sequence[Deal], planes: Planes, markets: Sequence[Market]) -> list[Payer]:
    """For deals that nobody ends early. Those that see the same spots share a program, and so what
    they work out from them, such as a worst-of's level or an Asian's mean."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    by_place: dict[int, Payer] = {}
    for place, deal in enumerate(deals):
        if isinstance(deal.product, Payoff):
            by_place[place] = Payer(deal, _users(deal, planes, markets))
        else:
            alike[deal.level, deal.assets, deal.product.past, deal.places.tobytes()].append(place)
    for places in alike.values():
        for some in slices(len(places), MOST_OUTPUTS):
            payers = _together([deals[place] for place in places[some]], planes)
            by_place.update(zip(places[some], payers, strict=True))
    return [by_place[place] for place in range(len(deals))]


def _together(deals: Sequence[Deal], planes: Planes) -> Iterator[Payer]:
    try:
        fused = _fused(deals, planes)
    except TooManyRegisters:
        half = len(deals) // 2
        if not half:
            raise
        for some in deals[:half], deals[half:]:
            yield from _together(some, planes)
    else:
        yield from (Payer(deal, fused, output) for output, deal in enumerate(deals))


@np.errstate(all="ignore")
def _fused(deals: Sequence[Deal], planes: Planes) -> Fused:
    level = deals[0].with_past(planes.symbols("price", deals[0], is_moved=True))
    shared: dict[str, Array] = {}
    paid = [
        deal.product.value(replace(deal.traced(level, member), shared=shared))
        for member, deal in enumerate(deals)
    ]
    return Fused(program_of(paid), deals, planes.dates)


def _users(deal: Deal, planes: Planes, markets: Sequence[Market]) -> Fused | None:
    """None unless the program pays what the function itself does on some trial paths. It would not
    if the function drew random numbers, say, or mixed its rows."""
    try:
        fused = _fused([deal], planes)
        expected, traced = _trial(deal, fused, planes, markets)
    except Exception:  # if the function is at fault, it raises this again as array code
        return None
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    agrees = np.allclose(traced, expected, _TRIAL_ERROR, _TRIAL_ERROR**2 * 10 * scale, True)
    return fused if agrees else None


@np.errstate(all="ignore")
def _trial(
    deal: Deal, fused: Fused, planes: Planes, markets: Sequence[Market]
) -> tuple[Floats, Floats]:
    """On random walks, from calm to wild."""
    steps = np.random.default_rng(0).standard_normal((planes.stops, planes.assets, _TRIAL_PATHS))
    walks = steps.cumsum(axis=0) * np.geomspace(0.01, 1, _TRIAL_PATHS) / planes.stops**0.5
    spots = (np.exp(walks) * [[market.spot] for market in markets]).astype(planes.dtype)
    numbers = fused.program.numbers(fused.inputs(markets))
    paid = np.empty((1, _TRIAL_PATHS))
    task = Evaluation(fused.program, spots, numbers, np.ones(spots[..., 0].size))
    select_backend("numpy").evaluate(task, paid)
    its_spots = spots[planes.stop_of_date[deal.places]][:, list(deal.assets)].transpose(2, 0, 1)
    discounts = deal.product.discounts(markets[deal.assets[0]])
    return _as_arrays(deal, its_spots, discounts, np), paid[0]


def _as_arrays(deal: Deal, spots: Array, discounts: Floats, xp: ModuleType) -> Array:
    seen = ObservedPaths(deal.with_past(spots, xp), deal.start, xp.asarray(discounts), xp)
    return deal.product.value(seen)


class ArrayCode:
    """Runs the functions of one call that are no programs: on a GPU's arrays if they can take them,
    and else on a copy."""

    def __init__(self) -> None:
        self._on_host: list[object] = []

    def paid(self, deal: Deal, spots: Array, discounts: Floats, xp: ModuleType) -> Array:
        """`spots` have the shape (paths, the deal's future dates, its assets)."""
        if xp is np:
            return _as_arrays(deal, spots, discounts, np)
        function = getattr(deal.product, "function", None)
        why = ""
        if not any(function is each for each in self._on_host):
            try:
                return _as_arrays(deal, spots, discounts, xp)
            except MemoryError:
                raise
            except Exception as error:  # if the function is at fault, NumPy will raise it again
                why = f"{type(error).__name__}: {str(error)[:200]}"
        paid = _as_arrays(deal, to_host(spots.T).T, discounts, np)
        if not self._on_host:
            warn(
                "A Payoff's function does not take CuPy's arrays, so it runs on the CPU, on a copy "
                "of the paths. To make it fast, use only what CuPy has too, and make any array of "
                f"your own with cupy.get_array_module(spots).asarray. ({why})",
                FallbackWarning,
            )
        self._on_host += [function] if why else []
        return xp.asarray(paid)
