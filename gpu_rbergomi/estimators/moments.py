"""The sums of a European run, once added over blocks, by name.

An option has *Black terms*: its X, then the controls that depend on its strike. A scenario has
*plain terms*: the constant 1, the likelihood ratio less 1, S¹ − 1, then its other controls.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Flags, Floats, Integers

MISS = 5.0
"""A sample mean this many standard errors from its known value shows that rare paths, which were
not drawn, carry much of that value."""

X = 0
"""The place of X among the Black terms."""
ONE, LIKELIHOOD, FORWARD = range(3)
"""The places of the first plain terms."""
CONTROLS = slice(1, None)
"""The terms of known mean 0, of either kind."""
PRICE, BIAS = range(2)
"""The blends of the grids. There is a second only in continuous time."""


class Moments(NamedTuple):
    """Sums of products. The last axis has an entry for each scramble."""

    plain_by_plain: Floats
    """Of shape (scenarios, blends, plain terms, plain terms, scrambles)."""
    black_by_plain: Floats
    """Of shape (options, blends, Black terms, plain terms, scrambles)."""
    black_by_black: Floats
    """Of shape (options, blends, Black terms, Black terms, scrambles)."""
    option_scenario: Integers

    @classmethod
    def split(cls, by_option: Floats, by_scenario: Floats, option_scenario: Integers) -> "Moments":
        """From the two arrays of `Sums`."""
        plain = by_scenario.shape[-2]
        return cls(
            by_scenario, by_option[..., :plain, :], by_option[..., plain:, :], option_scenario
        )

    @property
    def counts(self) -> Floats:
        """The samples in each scramble, of shape (options, blends, scrambles)."""
        return self.plain_by_plain[:, :, ONE, ONE].take(self.option_scenario, axis=0)

    @property
    def effective_sample_size(self) -> Floats:
        """(Σ X)² / Σ X² for each option: about how many samples carry its price."""
        total = self.black_by_plain[:, PRICE, X, ONE].sum(axis=-1)
        squares = self.black_by_black[:, PRICE, X, X].sum(axis=-1)
        return np.where(squares > 0, total * total / squares, 0.0)

    def falls_short(self, term: int) -> Flags:
        """For each scenario, whether the mean of this plain term is too far below 0 for chance."""
        products = self.plain_by_plain[:, PRICE, : term + 1, : term + 1].sum(axis=-1)
        count, total = products[:, ONE, ONE], products[:, ONE, term]
        spread = np.sqrt(np.maximum(products[:, term, term] - total * total / count, 0))
        return np.asarray(-total > MISS * spread + 1e-12 * count)
