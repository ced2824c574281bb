"""The VIX future and its options by Monte Carlo, with a control.

What is summed is each antithetic pair's *excess*: its payoff less that of the control, whose price
is known. The control's slope is 1, so it adds no bias.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from gpu_rbergomi.backends.protocol import Kernels
from gpu_rbergomi.backends.sums import SCRAMBLES, Summary, Sums
from gpu_rbergomi.common.arrays import Array, Flags, Floats, Integers, slices
from gpu_rbergomi.models.volatilities import Volatility
from gpu_rbergomi.models.volterra import Model, closed_forms
from gpu_rbergomi.products.black import black_price, unit_vega
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.products.status import STATUS_DTYPE, distrust
from gpu_rbergomi.schemes.vix import VixLaw, vix_law

_POINTS = np.linspace(-9, 12, 2101)  # of the leading normal. A kink leaves an error of about 1e-7.
_CHANCES = np.exp(-0.5 * _POINTS**2) / np.exp(-0.5 * _POINTS**2).sum()
LEGS = 2
ENTRIES = 4, 2  # of an option, and of a scenario
_EXCESS = np.array([[[0.5, 0.5, -0.5, -0.5]]])
_FEWEST_IN_THE_MONEY = 50


class Control(Protocol):
    law: VixLaw
    future: float
    deviation: float
    """Of its logarithm."""
    volatility: Any

    def prices(self, strikes: Floats) -> Floats:
        """Of a call where the strike is above its future, and else of a put."""

    @staticmethod
    def draw(controls: Sequence[Any], normals: Array, backend: Kernels) -> Array:
        """For some that have the same `volatility`, of shape (4, controls, pairs): the VIX on each
        path of a pair, and then the control on each. `normals` have a row for each factor."""


@lru_cache(maxsize=512)
def vix_control(model: Model, maturity: float, window: float, nodes: int) -> Control:
    law = vix_law(model, maturity, window, nodes)
    return GeometricMean(law) if closed_forms(model) else LeadingFactor(law, model.volatility)


class GeometricMean:
    """For a lognormal variance, whose geometric mean over the window is lognormal too."""

    volatility = None  # as the loadings have η in them

    def __init__(self, law: VixLaw) -> None:
        self.law = law
        self._drifts = -(law.loadings**2).sum(axis=1) / 2
        self._mean = (np.log(law.level) + law.shares @ self._drifts) / 2
        self._loadings = law.shares @ law.loadings / 2
        self.deviation = float(np.linalg.norm(self._loadings))
        self.future = float(np.exp(self._mean + self.deviation**2 / 2))

    def prices(self, strikes: Floats) -> Floats:
        return black_price(self.deviation, maturity=1, strike=strikes, forward=self.future)

    @staticmethod
    @np.errstate(divide="ignore", over="ignore")
    def draw(controls: Sequence["GeometricMean"], normals: Array, backend: Kernels) -> Array:
        xp = backend.xp
        loadings = [np.vstack([c.law.loadings, c._loadings]) for c in controls]
        moves = backend.matmul(_padded(loadings, len(normals)), normals[None])
        growth, levels = xp.empty((2, *moves.shape)), xp.empty((4, *moves.shape[::2]))
        xp.divide(1.0, xp.exp(moves, out=growth[0]), out=growth[1])
        masses = np.array([c.law.level * c.law.shares * np.exp(c._drifts) for c in controls])
        _root_of_sum(masses, growth[:, :, :-1], levels[:2], backend)
        means = xp.asarray(np.exp([[control._mean] for control in controls]))
        xp.multiply(growth[:, :, -1], means, out=levels[2:])
        return levels


class LeadingFactor:
    """For any model: the root of E[VIX²] given the one normal that moves the window as a whole.

    Its prices are a quadrature. The paths of a pair share that normal and mirror the others, so
    little noise is left, and none if the kernel is one exponential.
    """

    def __init__(self, law: VixLaw, volatility: Volatility) -> None:
        self.law = law
        self.volatility = volatility
        leading = law.loadings[:, :1]
        squares = volatility.expected_square(leading * _POINTS, leading**2, law.variances[:, None])
        self._values = np.sqrt((law.level * law.shares[:, None] * squares).sum(axis=0))
        self.future = float(_CHANCES @ self._values)
        logarithms = np.log(np.maximum(self._values / self.future, 1e-9))
        self.deviation = float(np.sqrt(_CHANCES @ (logarithms - _CHANCES @ logarithms) ** 2))

    def prices(self, strikes: Floats) -> Floats:
        order = np.argsort(self._values)
        values, chances = self._values[order], _CHANCES[order]
        places = values.searchsorted(strikes)
        terms = np.array([chances, chances * values])
        below = np.pad(terms.cumsum(axis=1), [(0, 0), (1, 0)])[:, places]
        above = np.pad(terms[:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])[:, places]
        calls = above[1] - strikes * above[0]
        puts = strikes * below[0] - below[1]
        return np.asarray(np.where(strikes > self.future, calls, puts))

    @staticmethod
    def draw(controls: Sequence["LeadingFactor"], normals: Array, backend: Kernels) -> Array:
        xp = backend.xp
        square = controls[0].volatility.expected_square
        loadings = _padded([control.law.loadings for control in controls], len(normals))
        totals = np.array([control.law.variances[:, None] for control in controls])
        masses = np.array([control.law.level * control.law.shares for control in controls])
        leading = xp.asarray(loadings[..., :1].copy()) * normals[0]
        rest = backend.matmul(loadings[..., 1:].copy(), normals[None, 1:])
        known = np.array(
            [np.square(control.law.loadings).sum(axis=1)[:, None] for control in controls]
        )
        levels = xp.empty((4, len(controls), normals.shape[1]))
        for leg, moves in enumerate((leading + rest, leading - rest)):
            _root_of_sum(masses, square(moves, known, totals, xp)[None], levels[leg], backend)
        control = square(leading, loadings[..., :1] ** 2, totals, xp)
        _root_of_sum(masses, control[None], levels[2], backend)
        levels[3] = levels[2]
        return levels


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
    option_replicates: Floats
    future_replicates: Floats
    """With each scramble left out, if they were asked for. Else these two are 0."""

    @classmethod
    def blank(cls, options: int) -> "VixEstimates":
        kinds: dict[str, Any] = {"is_call": bool, "status": STATUS_DTYPE}
        numbers = (np.zeros(options, kinds.get(name, float)) for name in cls._fields[:-2])
        return cls._make([*numbers, *np.zeros((2, options, SCRAMBLES))])

    def price(self, strike: Floats, is_call: Flags) -> tuple[Floats, Floats]:
        """Of the side that is wanted, by parity; and its standard error."""
        futures = is_call.astype(int) - self.is_call
        return self.option + futures * (self.future - strike), self.stderr_with(futures)

    def stderr_with(self, futures: ArrayLike) -> Floats:
        """Of the simulated option plus this many futures."""
        x = np.asarray(futures, float)
        variance = self.option_variance + 2 * x * self.covariance + x * x * self.future_variance
        return np.asarray(np.sqrt(variance.clip(0)))


def _padded(loadings: Sequence[Floats], factors: int) -> Floats:
    """With zeros, which change no bit of a sum."""
    padded = np.zeros((len(loadings), len(loadings[0]), factors))
    for out, loading in zip(padded, loadings, strict=True):
        out[:, : loading.shape[1]] = loading
    return padded


def _root_of_sum(masses: Floats, squares: Array, out: Array, backend: Kernels) -> None:
    """`squares` has the axes (legs, controls, nodes, pairs)."""
    weights = np.tile(masses, (len(squares), 1))[:, None]
    sums = backend.matmul(weights, squares.reshape(-1, *squares.shape[2:]))
    backend.xp.sqrt(sums.reshape(out.shape), out=out)


def fill_sums(
    controls: Sequence[Control],
    options: tuple[Integers, Floats],
    normals: Array,
    out: Sums,
    backend: Kernels,
) -> None:
    """`options` has each one's control and strike. The normals are of whole blocks, or lie in one.

    With f the future's excess and o an option's, a scenario has (Σ f, Σ f²), and an option has
    (Σ o, Σ o f, Σ o², its paths in the money).
    """
    xp = backend.xp
    pairs = normals.shape[1]
    owners, strikes = options
    levels = controls[0].draw(controls, normals, backend)
    blocks = out.options.shape[1]

    def excess(paid: Array) -> Array:
        return backend.matmul(_EXCESS, paid.swapaxes(0, 1))[:, 0]

    def fill(sums: Array, *terms: tuple[Any, Array, Array]) -> None:
        """Each term is a function, and its two arguments."""
        padding = -pairs % SCRAMBLES
        rows = (xp.zeros if padding else xp.empty)((len(terms), len(sums), pairs + padding))
        for row, (function, *arguments) in zip(rows, terms, strict=True):
            function(*arguments, out=row[:, :pairs])
        by_scramble = rows.reshape(*rows.shape[:2], blocks, -1, SCRAMBLES).sum(axis=3)
        sums[...] = by_scramble.transpose(1, 2, 0, 3)

    future = excess(levels)
    times = xp.multiply
    fill(out.scenarios, (times, future, 1.0), (times, future, future))
    sides = np.where(
        strikes > np.array([control.future for control in controls])[owners], 1.0, -1.0
    )
    for some in slices(len(strikes), backend.tile_size // (8 * pairs)):
        scenario_of = owners[some]
        rows = (
            slice(scenario_of[0], scenario_of[0] + 1)
            if scenario_of[0] == scenario_of[-1]
            else xp.asarray(scenario_of)
        )
        strike, side = xp.asarray(np.array([strikes[some], sides[some]]))[..., None]
        paid = levels[:, rows] - strike
        paid *= side
        option = excess(xp.maximum(paid, 0.0, out=paid))
        pays = xp.sign(paid[:2])
        products = ((times, option, each) for each in (1.0, future[rows], option))
        fill(out.options[some], *products, (xp.add, pays[0], pays[1]))


def estimate(
    sums: Summary,
    controls: Sequence[Control],
    paths: Integers,
    option_scenario: Integers,
    maturity: Floats,
    strike: Floats,
) -> VixEstimates:
    """`controls` and `paths` are those of each scenario."""
    control_future = np.array([control.future for control in controls])[option_scenario]
    smiles = np.split(strike, np.flatnonzero(np.diff(option_scenario)) + 1)
    control_price = np.concatenate([c.prices(k) for c, k in zip(controls, smiles, strict=True)])
    pairs = paths[option_scenario] // LEGS
    f, ff = sums.scenarios[option_scenario].T / pairs
    o, of, oo = sums.options[:, :-1].T / pairs
    in_the_money = sums.options[:, -1]
    share = 1 / np.where(pairs > 1, pairs - 1, np.nan)
    estimates = VixEstimates.blank(len(strike))._replace(
        future=control_future + f,
        future_variance=np.maximum(ff - f * f, 0) * share,
        option=control_price + o,
        option_variance=(oo - o * o) * share,
        covariance=(of - o * f) * share,
        is_call=strike > control_future,
    )
    estimates = _with_vols(estimates, maturity, strike)
    distrust(estimates.status, in_the_money >= _FEWEST_IN_THE_MONEY)
    return estimates


def replicates(value: Floats, excesses: Floats, pairs: Integers) -> Floats:
    """From each scramble's sum of the excess."""
    counts = (pairs[:, None] + np.arange(SCRAMBLES)[::-1]) // SCRAMBLES
    total = excesses.sum(axis=1, keepdims=True)
    pairs = pairs[:, None]
    others = (total - excesses) / np.where(pairs > counts, pairs - counts, np.nan)
    return np.asarray(value[:, None] + others - total / pairs)


def _with_vols(estimates: VixEstimates, maturity: Floats, strike: Floats) -> VixEstimates:
    k = np.log(strike / estimates.future)
    out_of_the_money, _ = estimates.price(strike, is_call=k > 0)
    vol, status = invert(out_of_the_money / estimates.future, maturity, k)
    deviation = vol * np.sqrt(maturity)
    call_delta = ndtr(deviation / 2 - k / deviation)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The future's noise moves the price and the forward together, and so not the vol.
        hedged = estimates.stderr_with(~estimates.is_call - call_delta)
        vol_stderr = hedged / (estimates.future * unit_vega(vol, maturity, k))
    return estimates._replace(vol=vol, vol_stderr=vol_stderr, status=status)
