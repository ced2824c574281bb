"""The kernels K of the Gaussian process X(t) = ∫ K(t − s) dW¹(s)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, hyp2f1, rgamma

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.parts import ModelPart


class Mixture(NamedTuple):
    """K(t) = Σ masses · exp(−rates · t)."""

    rates: Floats
    masses: Floats


class Kernel(ModelPart, ABC):
    """A kernel need only say how it is a sum of exponentials. The rest follows from that."""

    @abstractmethod
    def mixture(self, slowest: float, fastest: float, spacing: float) -> Mixture:
        """A kernel that is an integral over the rates may take one node for all those
        below `slowest`, leave out those above `fastest`, and have nodes `spacing` apart in ln rate.
        """

    def variance(self, times: Floats) -> Floats:
        """Of X at each time."""
        return Kernel.variance_with(self, self, times)

    def variance_with(self, other: "Kernel", times: Floats) -> Floats:
        """The covariance of its X with another's at each time, if one motion drives both."""
        rates, masses = self._whole
        other_rates, other_masses = other._whole
        totals = rates[:, None] + other_rates
        times = np.asarray(times)
        return np.asarray(
            times * (exprel(-totals * times[..., None, None]) @ other_masses @ masses)
        )

    def covariance(self, time: float, lags: Floats) -> Floats:
        """Of what is known at this time of X at each lag after it."""
        rates, masses = self._whole
        left = masses * np.exp(-rates * lags[:, None])
        return np.asarray(time * left @ exprel(-(rates[:, None] + rates) * time) @ left.T)

    def own_weights(self, dt: Floats) -> tuple[Floats, Floats]:
        """Of a step's own normal: in the average of X over the step, and in X at its end."""
        _, mean, mean_of_mean = self._decays(dt)
        masses = self._whole.masses
        return np.sqrt(dt) * (mean_of_mean @ masses), np.sqrt(dt) * (mean @ masses)

    def hidden_variance(self, dt: Floats) -> Floats:
        """The part of Var X that the normals of cells this long do not show, far from time 0."""
        return np.asarray(Kernel.hidden_variance_with(self, self, dt).clip(0))

    def hidden_variance_with(self, other: "Kernel", dt: Floats) -> Floats:
        """The same part of `variance_with`."""
        decay, mean, own_weight = self._decays(dt)
        masses = self._whole.masses
        other_decay, other_mean, other_own = other._decays(dt)
        other_masses = other._whole.masses
        totals = decay[..., None] + other_decay[..., None, :]
        onward, other_onward = mean * mean * masses, other_mean * other_mean * other_masses
        earlier = onward[..., None] * other_onward[..., None, :] / np.expm1(-totals)
        whole = (np.outer(masses, other_masses) / totals + earlier).sum(axis=(-1, -2))
        return np.asarray(dt * (whole - (own_weight @ masses) * (other_own @ other_masses)))

    def _decays(self, dt: Floats) -> tuple[Floats, Floats, Floats]:
        """Each rate times dt, and its exponential's mean over a step, once and twice. The floor
        keeps the digits of the differences that are taken."""
        decay = np.maximum(self._whole.rates * dt[..., None], 1e-7)
        mean = exprel(-decay)
        return decay, mean, (1 - mean) / decay

    @cached_property
    def _whole(self) -> Mixture:
        return self.mixture(1e-5, 1e14, 0.5)


def power_mixture(hurst: float, slowest: float, fastest: float, spacing: float) -> Mixture:
    """t^(H − ½), from t^(−a) = ∫ e^(−xt) x^(a − 1) dx / Γ(a) by the trapezoid rule in ln x.

    The rule's error is about exp(−π² / spacing).
    """
    a = 0.5 - hurst
    if a < 0:
        raise InputError(f"hurst is {hurst:g}, but must be at most 0.5.")
    rates = np.exp(np.arange(np.log(slowest), np.log(fastest), spacing))
    masses = spacing * rgamma(a) * rates**a
    # The nodes below the first barely decay on the grid. They are geometric series, and become
    # one node with their mass and mean rate. At H = ½ it is the only one with any mass.
    ratio = spacing * a / np.expm1(spacing * a) if a > 0 else 1.0
    slow_mass = rgamma(1 + a) * rates[0] ** a * ratio
    slow_rate = masses[0] * rates[0] / np.expm1(spacing * (1 + a)) / slow_mass
    return Mixture(np.append(max(slow_rate, 1e-100), rates), np.append(slow_mass, masses))


@dataclass(frozen=True)
class PowerKernel(Kernel):
    """c (t + shift)^(H − ½), with c such that Var X(1) = 1. With a shift, H may be 0 or below.

    >>> PowerKernel(hurst=-0.05, shift=0.03).variance([1.0]).round(6)
    array([1.])
    """

    hurst: float
    shift: float = 0.0

    def __post_init__(self) -> None:
        self._number("shift")
        self._number("hurst", "shifted_hurst")
        if self.shift:
            self._number("shift", "positive_shift")
        elif self.hurst <= 0:
            raise InputError(
                f"hurst is {self.hurst:g}, but must be above 0 unless there is a shift: without "
                "one the variance of X would be infinite."
            )

    def parameters(self) -> dict[str, float]:
        """The slope of a price in a shift of 0 is infinite, so that does not count as one."""
        return super().parameters() if self.shift else {"hurst": self.hurst}

    def mixture(self, slowest: float, fastest: float, spacing: float) -> Mixture:
        hurst, shift = self.hurst, self.shift
        if not shift:
            rates, masses = power_mixture(hurst, slowest, fastest, spacing)
            return Mixture(rates, masses * np.sqrt(2 * hurst))
        slowest = 1 / (1 / slowest + 20 * shift)
        fastest = min(fastest, 25 / shift)
        rates, masses = power_mixture(hurst, slowest, fastest, spacing / (1 + max(-hurst, 0) / 2))
        length = np.log1p(1 / shift)
        scale = (shift ** (2 * hurst) * length * exprel(2 * hurst * length)) ** -0.5
        return Mixture(rates, scale * masses * np.exp(-rates * shift))

    # With no shift the mixture has no end, and these need their closed forms.

    def variance(self, times: Floats) -> Floats:
        return super().variance(times) if self.shift else np.asarray(times) ** (2 * self.hurst)

    def covariance(self, time: float, lags: Floats) -> Floats:
        if self.shift:
            return super().covariance(time, lags)
        return _power_covariance(self.hurst, time + lags) - _power_covariance(self.hurst, lags)

    def own_weights(self, dt: Floats) -> tuple[Floats, Floats]:
        if self.shift:
            return super().own_weights(dt)
        at_end = np.sqrt(2 * self.hurst) / (self.hurst + 0.5) * dt**self.hurst
        return at_end / (self.hurst + 1.5), at_end

    def hidden_variance(self, dt: Floats) -> Floats:
        if self.shift:
            return super().hidden_variance(dt)
        return self.hidden_variance_with(self, dt)

    def variance_with(self, other: Kernel, times: Floats) -> Floats:
        if self.shift or not isinstance(other, PowerKernel) or other.shift:
            return super().variance_with(other, times)
        power = self.hurst + other.hurst
        return np.asarray(2 * np.sqrt(self.hurst * other.hurst) / power * times**power)

    def hidden_variance_with(self, other: Kernel, dt: Floats) -> Floats:
        if self.shift or not isinstance(other, PowerKernel) or other.shift:
            return super().hidden_variance_with(other, dt)
        return np.asarray(
            _hidden_by_powers(self.hurst, other.hurst) * dt ** (self.hurst + other.hurst)
        )


@lru_cache(maxsize=1024)
def _hidden_by_powers(hurst: float, other: float) -> float:
    """On cells of length 1."""
    cells = 64
    power = hurst + other
    lags = np.arange(-1.0, cells + 1).clip(0)
    one = np.ones(())
    weights = [
        np.diff(lags ** (h + 1.5), 2) * PowerKernel(h).own_weights(one)[0] for h in (hurst, other)
    ]
    whole = (cells ** (power + 1) - (cells - 1) ** (power + 1)) / (power + 1)
    return float(2 * np.sqrt(hurst * other) / power * whole - (weights[0] * weights[1]).sum())


def _power_covariance(hurst: float, times: Floats) -> Floats:
    """Of X at these times."""
    early = np.minimum.outer(times, times)
    late = np.maximum.outer(times, times)
    power = hurst + 0.5
    series = hyp2f1(1 - power, 1, 1 + power, early / late)
    return np.asarray(2 * hurst / power * early**power * late ** (power - 1) * series)


@dataclass(frozen=True)
class ExponentialKernel(Kernel):
    """Σ weights · exp(−rates · t), as given. The rates are per year."""

    rates: Any
    weights: Any

    def __post_init__(self) -> None:
        self._lists(32, rates="decay_rate", weights="coefficient")
        if not any(self.weights):
            raise InputError(
                "weights are all 0, so the kernel is 0. For no vol of vol, give eta=0."
            )

    def mixture(self, slowest: float, fastest: float, spacing: float) -> Mixture:
        return Mixture(np.array(self.rates), np.array(self.weights))
