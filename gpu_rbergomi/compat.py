"""Stands in for the class and the two functions that the paper's authors published.

    from gpu_rbergomi.compat import rBergomi, bs, bsinv

It is NumPy on whole arrays, with NumPy's global random numbers, and has the hybrid scheme's grid
bias. `price`, `price_exotic` and `simulate` are far faster, and the first two have no such bias.
"""

# The authors' users seed NumPy's global generator.
# ruff: noqa: NPY002

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.rules import (
    as_floats,
    checked,
    checked_choice,
    checked_count,
    checked_number,
)
from gpu_rbergomi.products.european import KINDS
from gpu_rbergomi.products.inversion import implied_vol
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.weights import weights

__all__ = ["bs", "bsinv", "rBergomi"]

_NEAR_ONE = 5  # strikes below this can be those of a forward of 1


class rBergomi:
    """The hybrid scheme, on increments that the caller holds.

    Args:
        n: Steps a year.
        N: Paths.
        T: The maturity. The paths have s = int(n T) steps, and end at s / n.
        a: The paper's α, which is H − ½.

    >>> model = rBergomi(n=12, N=5, T=1.0, a=-0.43)
    >>> dW1, dW2 = model.dW1(), model.dW2()
    >>> V = model.V(model.Y(dW1), xi=0.235**2, eta=1.9)
    >>> model.S(V, model.dB(dW1, dW2, rho=-0.9)).shape
    (5, 13)
    """

    def __init__(self, n: float = 100, N: int = 1000, T: float = 1.0, a: float = -0.4) -> None:
        checked_number("n", n, "time")
        self.n = n
        self.N = checked_count("N", N, 1, 2**40)
        self.T, self.a = checked_number("T", T, "maturity"), checked_number("a", a, "alpha")
        self.dt = 1 / n
        self.s = int(n * T)
        if self.s < 1:
            raise InputError(f"n is {n:g} and T is {T:g}, which leaves no whole step.")
        is_short = self.s * self.dt < T * (1 - 1e-12)
        self.t = np.linspace(0, self.s / n if is_short else T, self.s + 1)[None]
        if is_short:
            warn(
                f"The {self.s} steps of 1/{n:g} end at {self.s / n:.6g}, short of T = {T:g}. The "
                "paths and t end there too. Choose n so that n T is a whole number.",
                AssumptionWarning,
            )

    def dW1(self) -> Floats:
        """Of shape (N, s, 2): each step's increment, and its integral against (time to the step's
        end)^a."""
        powers = 1 + self.a * np.array([[0, 1], [1, 2]])
        return np.random.multivariate_normal(
            np.zeros(2), self.dt**powers / powers, (self.N, self.s)
        )

    def dW2(self) -> Floats:
        """Of shape (N, s): independent increments."""
        return np.asarray(np.random.standard_normal((self.N, self.s)) * np.sqrt(self.dt))

    def dB(self, dW1: Floats, dW2: Floats, rho: Any = 0.0) -> Floats:
        """Of shape (N, s): the increments that drive the price."""
        self.rho = rho
        correlation = checked("rho", rho)
        orthogonal = np.sqrt(1 - correlation**2) * self._by_step("dW2", dW2)
        return np.asarray(correlation * self._by_step("dW1", dW1, pairs=True)[..., 0] + orthogonal)

    def Y(self, dW: Floats) -> Floats:
        """Of shape (N, s + 1): the Volterra process, from what `dW1` gave."""
        import scipy.fft  # slow to import

        increments, nearest = np.moveaxis(self._by_step("dW", dW, pairs=True), -1, 0)
        kernel = weights(self.a + 0.5, self.s) * self.dt**self.a
        kernel[0] = 0
        size = scipy.fft.next_fast_len(2 * self.s, real=True)
        spectrum = scipy.fft.rfft(increments, size) * scipy.fft.rfft(kernel, size)
        earlier = scipy.fft.irfft(spectrum, size)[:, : self.s]
        return np.pad(earlier + np.sqrt(2 * self.a + 1) * nearest, [(0, 0), (1, 0)])

    def V(self, Y: Floats, xi: Any = 1.0, eta: Any = 1.0) -> Floats:
        """Of shape (N, s + 1): the variance. `xi` may have a value for each time of `t`."""
        self.xi, self.eta = xi, eta
        level = checked("xi", xi, "level")
        size = as_floats("eta", eta)
        variance = self.t ** (2 * self.a + 1)
        exponent = size * self._by_step("Y", Y, ends=True) - size**2 / 2 * variance
        return np.asarray(level * np.exp(exponent))

    def S(self, V: Floats, dB: Floats, S0: Any = 1) -> Floats:
        """Of shape (N, s + 1): the price."""
        self.S0 = S0
        return self._exponential(V, self._by_step("dB", dB), 1.0, S0)

    def S1(self, V: Floats, dW1: Floats, rho: Any, S0: Any = 1) -> Floats:
        """Of shape (N, s + 1): the part of the price that W¹ drives."""
        increments = self._by_step("dW1", dW1, pairs=True)[..., 0]
        return self._exponential(V, increments, checked("rho", rho), S0)

    def _exponential(self, V: Floats, increments: Floats, loading: Any, start: Any) -> Floats:
        vol = loading * np.sqrt(self._by_step("V", V, ends=True)[:, :-1])
        returns = vol * (increments - vol * self.dt / 2)
        logarithms = np.pad(returns.cumsum(axis=1), [(0, 0), (1, 0)])
        return np.asarray(np.reshape(start, (-1, 1)) * np.exp(logarithms))

    def _by_step(self, name: str, given: Floats, ends: bool = False, pairs: bool = False) -> Floats:
        """It may have any number of paths."""
        array = np.asarray(given)
        shape = (self.s + ends, *[2] * pairs)
        if array.shape[1:] != shape:
            raise InputError(
                f"{name} has the shape {array.shape}, but must have {(self.N, *shape)}."
            )
        return array


def bs(F: ArrayLike, K: ArrayLike, V: ArrayLike, o: str = "call") -> Any:
    """Black's price for the forward F, the strike K and the total variance V.

    `o` is "call", "put" or "otm". That is a call if K is above F; but with many forwards, such as
    those of `S1`, and strikes near 1, it is a call if K is above 1, as in the paper's estimators.

    >>> float(bs(1.0, 1.1, 0.04).round(5))
    0.04292
    """
    forward, strike, variance = (
        checked(n, v, "level") for n, v in zip("FKV", (F, K, V), strict=True)
    )
    side = _side(forward, strike, o)
    deviation = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        above = np.log(forward / strike) / deviation + deviation / 2
    price = side * (forward * ndtr(side * above) - strike * ndtr(side * (above - deviation)))
    return np.fmax(price, np.maximum(side * (forward - strike), 0))[()]


def bsinv(P: ArrayLike, F: ArrayLike, K: ArrayLike, t: ArrayLike, o: str = "call") -> Any:
    """The vol at which `bs` gives the price P, for the maturity t.

    It is 0 for a price at or below the intrinsic value, and NaN for one that no vol reaches.
    """
    is_call = _side(checked("F", F, "forward"), checked("K", K, "strike"), o) > 0
    kind = np.where(is_call, "call", "put")
    vol, status = implied_vol(P, maturity=t, strike=K, forward=F, kind=kind)
    is_intrinsic = np.isin(status, [Status.BELOW_INTRINSIC.value, Status.NO_TIME_VALUE.value])
    return np.where(is_intrinsic, 0.0, vol)[()]


def _side(forward: Floats, strike: Floats, kind: str) -> Floats:
    if checked_choice("o", kind, KINDS) != "otm":
        return np.array(1.0 if kind == "call" else -1.0)
    are_paths = forward.size > 1 and (strike < _NEAR_ONE).all()
    return np.where(strike > (1 if are_paths else forward), 1.0, -1.0)
