"""The VIX future and its options by Monte Carlo, with a control.

What is summed is each antithetic pair's *excess*: its payoff less that of the control, whose price
is known. The control's slope is 1, so it adds no bias.
"""

from collections.abc import Sequence
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from gpu_rbergomi.backends.types import Sums
from gpu_rbergomi.common.arrays import Array, Flags, Floats, Integers, slices
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import Model, short_cuts
from gpu_rbergomi.products.black import black_price, unit_vega
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.products.status import STATUS_DTYPE, distrust
from gpu_rbergomi.schemes.vix import VixLaw, vix_law

_POINTS = np.linspace(-9, 12, 2101)  # of the leading normal. A kink leaves an error of about 1e-7.
_CHANCES = np.exp(-0.5 * _POINTS**2) / np.exp(-0.5 * _POINTS**2).sum()
LEGS = 2
_STRIKES_AT_ONCE, _FEWEST_IN_THE_MONEY = 128, 50


class Control(Protocol):
    law: VixLaw
    future: float
    deviation: float
    """Of its logarithm."""

    def prices(self, strikes: Floats) -> Floats:
        """Of a call where the strike is above its future, and else of a put."""

    def draw(self, normals: Array, xp: ModuleType) -> list[tuple[Array, Array]]:
        """The VIX and the control, on each of a pair of paths. `normals` have the shape (2, pairs,
        at least half the law's factors)."""


@lru_cache(maxsize=512)
def vix_control(model: Model, maturity: float, window: float, nodes: int) -> Control:
    law = vix_law(model, maturity, window, nodes)
    return GeometricMean(law) if short_cuts(model) else LeadingFactor(law, model.volatility)


class GeometricMean:
    """For a lognormal variance, whose geometric mean over the window is lognormal too."""

    def __init__(self, law: VixLaw) -> None:
        self.law, self._drifts = law, -(law.loadings**2).sum(axis=1) / 2
        self._mean = (np.log(law.level) + law.shares @ self._drifts) / 2
        self._loadings = law.shares @ law.loadings / 2
        self.deviation = float(np.linalg.norm(self._loadings))
        self.future = float(np.exp(self._mean + self.deviation**2 / 2))

    def prices(self, strikes: Floats) -> Floats:
        return black_price(self.deviation, maturity=1, strike=strikes, forward=self.future)

    def draw(self, normals: Array, xp: ModuleType) -> list[tuple[Array, Array]]:
        law = self.law
        moves = _moves(np.vstack([law.loadings, self._loadings]), normals, 0, xp)
        masses = xp.asarray(law.level * law.shares * np.exp(self._drifts))[:, None]
        return [
            (xp.sqrt((masses * xp.exp(leg[:-1])).sum(axis=0)), xp.exp(float(self._mean) + leg[-1]))
            for leg in (moves, -moves)
        ]


class LeadingFactor:
    """For any model: the root of E[VIX²] given the one normal that moves the window as a whole.

    Its prices are a quadrature. The paths of a pair share that normal and mirror the others, so
    little noise is left, and none if the kernel is one exponential.
    """

    def __init__(self, law: VixLaw, volatility: Volatility) -> None:
        self.law, self._volatility = law, volatility
        self._leading = law.loadings[:, :1]
        self._values = self._vix(self._leading * _POINTS, self._leading, np)
        self.future = float(_CHANCES @ self._values)
        logarithms = np.log(np.maximum(self._values / self.future, 1e-9))
        self.deviation = float(np.sqrt(_CHANCES @ (logarithms - _CHANCES @ logarithms) ** 2))

    def prices(self, strikes: Floats) -> Floats:
        order = np.argsort(self._values)
        values, chances = self._values[order], _CHANCES[order]
        places, terms = values.searchsorted(strikes), np.array([chances, chances * values])
        below = np.pad(terms.cumsum(axis=1), [(0, 0), (1, 0)])[:, places]
        above = np.pad(terms[:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])[:, places]
        calls, puts = above[1] - strikes * above[0], strikes * below[0] - below[1]
        return np.asarray(np.where(strikes > self.future, calls, puts))

    def draw(self, normals: Array, xp: ModuleType) -> list[tuple[Array, Array]]:
        loadings, leading = self.law.loadings, xp.asarray(self._leading) * normals[0, :, 0]
        control, rest = self._vix(leading, self._leading, xp), _moves(loadings, normals, 1, xp)
        return [
            (self._vix(moves, loadings, xp), control) for moves in (leading + rest, leading - rest)
        ]

    def _vix(self, moves: Array, loadings: Floats, xp: ModuleType) -> Array:
        law, known = self.law, (loadings * loadings).sum(axis=1, keepdims=True)
        squares = self._volatility.expected_square(moves, known, law.variances[:, None], xp)
        return xp.sqrt((xp.asarray(law.level * law.shares)[:, None] * squares).sum(axis=0))


def _moves(loadings: Floats, normals: Array, first: int, xp: ModuleType) -> Array:
    """Of the factors from this one on. It is a loop, as a matrix product would need cuBLAS."""
    columns = xp.asarray(loadings)
    factors = range(first, loadings.shape[1])
    return sum(columns[:, i, None] * normals[i % 2, :, i // 2] for i in factors)


class VixEstimates(NamedTuple):
    """One entry for each option. The variances are those of the estimates."""

    future: Floats
    future_variance: Floats
    option: Floats
    """The price of the side that was simulated, not discounted."""
    option_variance: Floats
    covariance: Floats
    is_call: Flags
    """Whether that side is the call."""
    vol: Floats
    vol_stderr: Floats
    status: NDArray[np.str_]

    @classmethod
    def blank(cls, options: int) -> "VixEstimates":
        kinds: dict[str, Any] = {"is_call": bool, "status": STATUS_DTYPE}
        return cls._make(np.zeros(options, kinds.get(name, float)) for name in cls._fields)

    def price(self, strike: Floats, is_call: Flags) -> tuple[Floats, Floats]:
        """Of the side that is wanted, by parity; and its standard error."""
        futures = is_call.astype(int) - self.is_call
        return self.option + futures * (self.future - strike), self.stderr_with(futures)

    def stderr_with(self, futures: ArrayLike) -> Floats:
        """Of the simulated option plus this many futures."""
        x = np.asarray(futures, float)
        variance = self.option_variance + 2 * x * self.covariance + x * x * self.future_variance
        return np.asarray(np.sqrt(variance.clip(0)))


def block_sums(own: Control, strikes: Floats, normals: Array, xp: ModuleType) -> Sums:
    """Over one block.

    With f the future's excess and o an option's, a scenario has (Σ f, Σ f²), and an option has
    (Σ o, Σ o f, Σ o², its paths in the money).
    """
    legs = own.draw(normals, xp)
    future = sum((vix - control) / 2 for vix, control in legs)
    is_call, by_option = strikes > own.future, []
    for some in slices(len(strikes), _STRIKES_AT_ONCE):
        side = xp.asarray(np.where(is_call[some], 1.0, -1.0))[:, None]
        strike = xp.asarray(strikes[some])[:, None]
        option = in_the_money = xp.zeros(1)
        for vix, control in legs:
            payoff = xp.maximum(side * (vix - strike), 0.0)
            option = option + (payoff - xp.maximum(side * (control - strike), 0.0)) / 2
            in_the_money = in_the_money + xp.sign(payoff)
        terms = xp.stack([option, option * future, option * option, in_the_money])
        by_option.append(terms.sum(axis=2).T)
    return Sums(xp.concatenate(by_option), xp.stack([future, future * future]).sum(axis=1)[None])


def estimate(
    sums: Sums,
    controls: Sequence[Control],
    paths: Integers,
    option_scenario: Integers,
    maturity: Floats,
    strike: Floats,
) -> VixEstimates:
    """`sums` are added over blocks. `controls` and `paths` are those of each scenario."""
    control_future = np.array([each.future for each in controls])[option_scenario]
    smiles = np.split(strike, np.flatnonzero(np.diff(option_scenario)) + 1)
    control_price = np.concatenate([c.prices(k) for c, k in zip(controls, smiles, strict=True)])
    pairs = paths[option_scenario] // LEGS
    f, ff = sums.scenarios[option_scenario].T / pairs
    o, of, oo = sums.options[:, :-1].T / pairs
    in_the_money, share = sums.options[:, -1], 1 / np.where(pairs > 1, pairs - 1, np.nan)
    found = VixEstimates.blank(len(strike))._replace(
        future=control_future + f,
        future_variance=np.maximum(ff - f * f, 0) * share,
        option=control_price + o,
        option_variance=(oo - o * o) * share,
        covariance=(of - o * f) * share,
        is_call=strike > control_future,
    )
    found = _with_vols(found, maturity, strike)
    distrust(found.status, in_the_money >= _FEWEST_IN_THE_MONEY)
    return found


def _with_vols(found: VixEstimates, maturity: Floats, strike: Floats) -> VixEstimates:
    k = np.log(strike / found.future)
    out_of_the_money, _ = found.price(strike, is_call=k > 0)
    vol, status = invert(out_of_the_money / found.future, maturity, k)
    deviation = vol * np.sqrt(maturity)
    call_delta = ndtr(deviation / 2 - k / deviation)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The future's noise moves the price and the forward together, and so not the vol.
        hedged = found.stderr_with(~found.is_call - call_delta)
        vol_stderr = hedged / (found.future * unit_vega(vol, maturity, k))
    return found._replace(vol=vol, vol_stderr=vol_stderr, status=status)
