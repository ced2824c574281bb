"""Products on several assets. Each sees one *level*, which is made of every asset's spot over its
own initial spot. So the level starts at 1, and the product's strikes and barriers are shares."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Array
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked, checked_number
from gpu_rbergomi.common.wording import listed
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.paths import Exotic
from gpu_rbergomi.products.schedules import Say, fixing

Kind = Literal["worst", "best", "weighted", "each"]

_FAR = 20  # times the initial spot, or that share of it: such a spot is in another unit


class Level(NamedTuple):
    """How it is made. The kind "each" makes none, and shows a `Payoff` every asset's own spot."""

    kind: Kind
    assets: tuple[str, ...]
    initial: tuple[float, ...]
    weights: tuple[float, ...] = ()
    past: tuple[tuple[float, ...], ...] = ()
    """For the kind "each": the spots, by date and asset."""

    def of(self, spots: Array) -> Array:
        """The assets are the last axis."""
        if self.kind == "each":
            return spots
        if self.kind == "weighted":
            return self._weighted(self._shares(spots))
        return reduce(np.minimum if self.kind == "worst" else np.maximum, self._shares(spots))

    def follow(self, spots: Array, values: Array) -> Array:
        """The value of the asset that makes the level, or the weighted sum of the values."""
        columns = [values[..., place] for place in range(len(self.assets))]
        if self.kind == "weighted":
            return self._weighted(columns)
        followed = columns[0]
        level = self.of(spots)
        for share, column in zip(self._shares(spots)[1:], columns[1:], strict=True):
            followed = np.where(share == level, column, followed)
        return followed

    def runner_up(self, spots: Array) -> Array:
        """The second worst, or the second best. None if the level has no such thing."""
        if self.kind not in ("worst", "best") or len(self.assets) < 2:
            return None
        nearer, further = (np.minimum, np.maximum)[:: 1 if self.kind == "worst" else -1]
        first, other, *rest = self._shares(spots)
        first, second = nearer(first, other), further(first, other)
        for share in rest:
            first, second = nearer(first, share), nearer(second, further(first, share))
        return second

    def _shares(self, spots: Array) -> list[Array]:
        return [spots[..., place] / initial for place, initial in enumerate(self.initial)]

    def _weighted(self, columns: Sequence[Array]) -> Array:
        return sum(column * weight for column, weight in zip(columns, self.weights, strict=True))


class Struck(NamedTuple):
    """A product on a level, with all its fixings."""

    product: Exotic
    level: Level
    market: Market
    """The first asset's rates, and today's level for a spot."""


@dataclass(frozen=True)
class OnAssets:
    """What `WorstOf`, `BestOf` and `Weighted` share.

    A deal that was struck earlier has these too. What it lacks comes from each market's history,
    by the product's `strike_date` and its dates.

    Args:
        initial: Each asset's spot when the deal was struck, by its name.
        past: Each asset's spots on the dates that have passed. Or give the levels themselves, as
            the product's own `past`.
    """

    product: Exotic
    _: KW_ONLY
    initial: Mapping[str, float] | None = field(default=None, hash=False)
    past: Mapping[str, Sequence[float]] | None = field(default=None, hash=False)

    kind: ClassVar[Kind]

    def __post_init__(self) -> None:
        class_name = type(self).__name__
        if not isinstance(self.product, Exotic):
            raise InputError(
                f"{class_name} has {self.product!r:.60}, but needs a product, such as an Asian."
            )
        if self.product.initial not in (None, 1) and self.kind != "each":
            raise InputError(
                f"The product's initial is {self.product.initial:g}, but its level started at 1. "
                f"Give each asset's own, as in {class_name}(product, initial={{'SPX': 5000, ...}})."
            )
        if self.past is not None and self.product.past:
            raise InputError(f"{class_name} and its product both have a past, but only one may.")
        for name in "initial", "past":
            given = getattr(self, name)
            if given is not None:
                items = by_asset(name, given).items()
                numbers = {a: checked(f"{name}[{a!r}]", each, "spot") for a, each in items}
                if name == "initial":
                    vars(self)[name] = {
                        a: checked_number(name, n, "spot") for a, n in numbers.items()
                    }
                else:
                    vars(self)[name] = {a: tuple(n.ravel().tolist()) for a, n in numbers.items()}

    def names(self, known: Sequence[str]) -> tuple[str, ...]:
        """Of its assets, in the basket's order."""
        names = self._chosen() or known
        for name in [*names, *(self.initial or ()), *(self.past or ())]:
            if name not in known:
                raise unknown_asset(name, known)
        return tuple(name for name in known if name in names)

    def _chosen(self) -> Sequence[str] | None:
        return None

    def _weights(self, names: Sequence[str]) -> tuple[float, ...]:
        return ()

    def struck(self, markets: Mapping[str, Market], say: Say) -> Struck:
        """`markets` are the basket's. That of its own first asset gives its trading days."""
        names = self.names(list(markets))
        lead = markets[names[0]]
        spots = np.array([markets[name].spot for name in names])
        product = self.product.in_years(lead, say)
        initial = spots
        past = np.empty((0, len(names)))
        if is_live := product.is_live or self.initial is not None:
            fixings = [self._fixings(product, name, markets[name], say) for name in names]
            initial = np.array([fixing[0] for fixing in fixings])
            past = np.array([f[1] for f in fixings]).T
        level = Level(self.kind, names, tuple(initial.tolist()), self._weights(names))
        if self.kind == "each":
            today = float(spots.mean())
            level = level._replace(past=tuple(map(tuple, past.tolist())))
            product = replace(product, past=past.mean(axis=1))
        else:
            today = float(level.of(spots)) if is_live else 1.0
            if is_live:
                levels = product.past or level.of(past)
                product = replace(product, past=levels, initial=1.0).fixed_by(Market(today))
        market = Market(
            today, lead.rate, maturities=lead.maturities, funding_spread=lead.funding_spread
        )
        try:
            for line in product.check_against(today):
                say(line)
        except InputError as error:
            raise InputError(
                f"{error} On a basket, the spot is a level that starts at 1."
            ) from None
        return Struck(product, level, market)

    def _fixings(
        self, product: Exotic, name: str, market: Market, say: Say
    ) -> tuple[float, tuple[float, ...]]:
        """One asset's initial spot, and its past ones unless the levels were given."""
        with _about(name):
            initial = (self.initial or {}).get(name, market.spot if self.kind == "each" else None)
            if initial is None and product.strike_date is None:
                raise InputError(
                    "the deal was struck before today, so it needs this asset's initial spot, or "
                    "its strike_date and this asset's history."
                )
            given = (self.past or {}).get(name, ())
            if initial is None or not (given or product.past):
                for line in replace(product, past=(), initial=initial).doubts_on(market):
                    say(f"{name}: {line}")
            initial = initial or fixing(market, product.strike_date or 0)
            if not 1 / _FAR < market.spot / initial < _FAR:
                say(f"{name} was struck at {initial:g}, but its spot is {market.spot:g}.")
            if product.past:
                return initial, ()
            return initial, replace(product, past=given, initial=initial).fixed_by(market).past


@dataclass(frozen=True)
class _OnSome(OnAssets):
    assets: Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.assets is not None:
            names = (self.assets,) if isinstance(self.assets, str) else tuple(self.assets)
            if not names or len(set(names)) < len(names):
                raise InputError(
                    f"assets is {names!r:.60}, but must name each of some assets once."
                )
            vars(self)["assets"] = names

    def _chosen(self) -> Sequence[str] | None:
        return self.assets


@dataclass(frozen=True)
class WorstOf(_OnSome):
    """A product on whichever asset has done worst on each date.

    Args:
        assets: Their names. The default is all those of the basket.
    """

    kind = "worst"


@dataclass(frozen=True)
class BestOf(_OnSome):
    """A product on whichever asset has done best on each date. Its arguments are `WorstOf`'s."""

    kind = "best"


@dataclass(frozen=True)
class EachOf(_OnSome):
    """A `Payoff` that sees every asset."""

    kind = "each"


@dataclass(frozen=True)
class Weighted(OnAssets):
    """A product on a weighted sum of the assets, each over its initial spot.

    Args:
        weights: By the assets' names. They sum to 1, and an asset that is left out has none.
    """

    weights: Mapping[str, float] = field(hash=False)

    kind = "weighted"

    def __post_init__(self) -> None:
        super().__post_init__()
        given = by_asset("weights", self.weights).items()
        weights = {a: checked_number(f"weights[{a!r}]", each, "share") for a, each in given}
        total = sum(weights.values())
        if abs(total - 1) > 1e-6:
            raise InputError(
                f"The weights sum to {total:.10g}, but must sum to 1, so that the level starts "
                "at 1."
            )
        vars(self)["weights"] = weights

    def names(self, known: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name in super().names(known) if self.weights[name])

    def _chosen(self) -> Sequence[str] | None:
        return list(self.weights)

    def _weights(self, names: Sequence[str]) -> tuple[float, ...]:
        return tuple(self.weights[name] for name in names)


def by_asset(name: str, given: Any) -> dict[str, Any]:
    if not hasattr(given, "items"):
        raise InputError(
            f"{name} is {given!r:.60}, but must be a mapping from each asset's name, as in "
            "{'SPX': ..., 'NDX': ...}."
        )
    return dict(given.items())


def unknown_asset(name: object, known: Sequence[str]) -> InputError:
    if list(known) == [""]:
        return InputError(f"it names the asset {name!r:.40}, so the model must be a Basket.")
    return InputError(f"the basket has no asset {name!r:.40}, but only {listed(known)}.")


@contextmanager
def _about(asset: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{asset}: {error}" if asset else str(error)) from None
