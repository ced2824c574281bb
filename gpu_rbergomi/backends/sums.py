"""The sums that a back end keeps of the paths, and the summary of them that goes to the host."""

from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.common.arrays import Array, Floats, Integers

SCRAMBLES = 32
"""Sample s belongs to scramble s % SCRAMBLES, and sums are kept apart for each."""


class Sums(NamedTuple):
    """Float64 sums over each block. Both arrays have the axes (rows, blocks, entries, SCRAMBLES),
    with the entries that `SumLayout` lists. A product that has no use for `Backend.summarise` may
    choose its own axes after the first two.
    """

    options: Array
    scenarios: Array


class SumLayout(NamedTuple):
    """The entries of `Sums`, with b the Black summands of an option and p = (1, the legs' mean
    likelihood − 1, *common summands) those of a scenario.

    An option has Σ b (p, b)ᵀ for each paired combination, and then Σ b for each single one. A
    scenario has Σ p pᵀ, and then Σ p.
    """

    black: int
    common: int
    paired: int
    single: int

    @property
    def entries(self) -> tuple[int, int]:
        """Of an option, and of a scenario."""
        black, common, paired, single = self
        return black * (paired * (common + black) + single), common * (paired * common + single)


class Totals(NamedTuple):
    """Some of a run's sums, added over their blocks. They stay on the back end."""

    sums: Sums
    """Of the whole run, each of shape (rows, entries · SCRAMBLES)."""
    options: Integers
    scenarios: Integers
    """The rows that are meant."""
    option_scenario: Integers
    """For each of those options, the place of its own among those scenarios."""


FITTED, UNFITTED = range(2)
"""A mean with its controls, and without them."""

LEAST_SCATTER, MISS, RIDGE = 1e-280, 5.0, 1e-8
"""A control is left out of a regression if its scatter is below the first, which is too small to
divide by. It is left out too if its mean is `MISS` standard errors from 0, which shows that rare
paths, which were not drawn, carry much of that mean. The ridge is added to the controls'
correlations, which are singular where two of them coincide."""

NEAR_MISS, FADE = 4.0, 500.0
"""From `NEAR_MISS` standard errors on, a control is trusted less and less. One with the trust t is
shrunk by t / (t + FADE · (1 − t)), so that the ridge holds back about half of it at t = ½."""


class Summary(NamedTuple):
    """All of some `Totals` that goes to the host. docs/method.md describes the cross-fit."""

    options: Floats
    scenarios: Floats
    """The entries, added over the scrambles."""
    means: Floats
    """Of the first Black summand, of shape (options, `FITTED` and `UNFITTED`, 2). The last axis has
    the paired combination, and then the single one, which takes the same slopes. Each scramble is
    corrected with the slopes on the common summands that all the others give."""
    spreads: Floats
    """Likewise: the sum of the squared deviations of the means that each leave one scramble out."""
    replicates: Floats
    """Those means, for the paired combination, of shape (options, 2, SCRAMBLES). They leave the
    scramble out of the slopes too. The last axis is empty unless they are asked for."""

    @classmethod
    def unpack(cls, options: Floats, scenarios: Floats, entries: int) -> Self:
        """From a row for each option, which has its entries and then the last three arrays."""
        # With the options last in memory, as each column is then used by itself.
        fits = np.ascontiguousarray(options[:, entries : entries + 8].T).reshape(
            2, -1, 2, len(options)
        )
        means, spreads = fits.transpose(0, 3, 1, 2)
        replicates = options[:, entries + 8 :].reshape(len(options), 2, -1)
        return cls(options[:, :entries], scenarios, means, spreads, replicates)


class CrossFit(NamedTuple):
    """Asks for one, of sums that have one Black summand and one paired combination. An option may
    have entries of its own after those of the `SumLayout`."""

    common: int
    has_single: bool
    keeps_replicates: bool
    trust: Array | None = None
    """From 0 to 1, for each scenario and common summand. None is 1 for all."""

    @property
    def size(self) -> int:
        """What it adds to an option's row."""
        return 8 + (2 * SCRAMBLES if self.keeps_replicates else 0)
