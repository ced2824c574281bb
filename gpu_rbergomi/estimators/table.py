"""The estimators. Each gives X, whose mean is the price, and controls Y of known mean.

    estimator     X                            Y
    base          (S − K)⁺                     none
    antithetic    (S − K)⁺                     none
    conditional   BS((1 − ρ²) I; S¹, k)        none
    controlled    (S − K)⁺                     BS(Q − I; S, k)
    mixed         BS((1 − ρ²) I; S¹, k)        BS(ρ² (Q − I); S¹, k)
    auto          BS((1 − ρ²) I; S¹, k)        those of controls.py, on Sobol points

The first five are the paper's. All but base use antithetic pairs. To add an estimator, add a
line to ESTIMATORS.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.compiled import Recipe
from gpu_rbergomi.backends.summands import BlackSummand, Formula
from gpu_rbergomi.backends.sums import SCRAMBLES, SumLayout
from gpu_rbergomi.common.arrays import Array, Floats
from gpu_rbergomi.estimators import formulas
from gpu_rbergomi.estimators.formulas import LEFT_VARIANCE, LOG_PARALLEL_SPOT
from gpu_rbergomi.estimators.sample import Sample


class Estimator(NamedTuple):
    legs: int
    """Paths in one sample: 2 for an antithetic pair."""
    x: Callable[[Sample], BlackSummand]
    y: Sequence[Callable[[Sample], BlackSummand]] = ()
    """Controls that depend on the strike. Each has its known mean taken off already."""
    quasi_random: bool = False
    """Sobol points, with the cross-fitted controls of controls.py in place of `y`."""

    @property
    def recipes(self) -> tuple[Recipe, ...]:
        """Those that are all it needs of a scenario, if any are. A kernel can then fill them."""
        is_all_formulas = self.x is conditional_price and not self.y and self.legs == 2
        return (LOG_PARALLEL_SPOT, LEFT_VARIANCE) if is_all_formulas and self.quasi_random else ()

    @property
    def sums_differences(self) -> bool:
        """The paper fits α̂ path by path, so with a control a pair's difference is summed too."""
        return bool(self.y) and self.legs == 2

    @property
    def path_unit(self) -> int:
        """A run has a multiple of this many paths."""
        return self.legs * (SCRAMBLES if self.quasi_random else 1)

    def layout(self, richardson_weights: int, entries: int) -> SumLayout:
        """Of sums that have this many entries for an option, and so many of a scheme's
        combinations. A cross-fit needs only the products of the price."""
        black = 1 + len(self.y)
        richardson_weights = richardson_weights * (1 + self.sums_differences)
        paired = 1 if self.quasi_random else richardson_weights
        return SumLayout(
            black,
            (entries // black - richardson_weights + paired) // paired - black,
            paired,
            richardson_weights - paired,
        )

    def richardson_weights(self, by_grid: Floats) -> Floats:
        """A scheme's combinations, with a last axis for the legs. Each is taken of the mean of the
        legs, and then, if differences are summed, of half their gap."""
        by_leg = np.array([[1 / self.legs] * self.legs, *[[0.5, -0.5]] * self.sums_differences])
        both: Floats = by_leg[:, None, None, :] * by_grid[:, None, :, :, None]
        return both.reshape(len(by_grid), -1, by_grid.shape[-1], self.legs)


def payoff(sample: Sample) -> BlackSummand:
    nothing = Formula(formulas.blank(*sample.coupling.rho.shape))
    return _black(sample, sample.log_spot + sample.subgrid_move(), nothing)


def conditional_price(sample: Sample) -> BlackSummand:
    log_spot, left = sample.formula(LOG_PARALLEL_SPOT), sample.formula(LEFT_VARIANCE)
    return _black(sample, log_spot, left, sample.correction)


def timer_on_spot(sample: Sample) -> BlackSummand:
    return _timer(sample.log_spot, sample.integrated_variance, share=1.0)


def timer_on_parallel_spot(sample: Sample) -> BlackSummand:
    share = sample.xp.asarray(sample.coupling.rho**2)[:, :, None, None, None]
    return _timer(sample.formula(LOG_PARALLEL_SPOT), sample.shown_variance, share)


ESTIMATORS = {
    "auto": Estimator(legs=2, x=conditional_price, quasi_random=True),
    "base": Estimator(legs=1, x=payoff),
    "antithetic": Estimator(legs=2, x=payoff),
    "conditional": Estimator(legs=2, x=conditional_price),
    "controlled": Estimator(legs=2, x=payoff, y=[timer_on_spot]),
    "mixed": Estimator(legs=2, x=conditional_price, y=[timer_on_parallel_spot]),
}


def _black(
    sample: Sample, log_spot: Array | Formula, variance: Formula, correction: Array = None
) -> BlackSummand:
    """BS(variance; spot, k)."""
    _, scenarios, grids, _, blocks, _ = sample.integrals.shape
    return BlackSummand(log_spot, variance, np.zeros((scenarios, grids, blocks)), correction)


def _timer(log_spot: Array | Formula, used: Array, share: Array) -> BlackSummand:
    """BS(share · (Q − I); spot, k) less its mean, BS(share · Q; 1, k). I is `used`, and Q its top
    in the block."""
    budget = used.max(axis=(2, 4), keepdims=True)
    left = share * (budget - used)
    return BlackSummand(log_spot, left, (share * budget)[:, :, 0, :, 0])
