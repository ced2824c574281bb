"""The sums of a run, once added over blocks and scrambles, by name.

An option has *Black terms*: its X, then the controls that depend on its strike. A scenario has
*plain terms*: the constant 1, the likelihood ratio less 1, S¹ − 1, then its other controls.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.types import MISS, Layout, Summary
from gpu_rbergomi.common.arrays import Flags, Floats, Integers

X = 0
"""The place of X among the Black terms."""
ONE, LIKELIHOOD, FORWARD = range(3)
"""The places of the first plain terms."""
CONTROLS = slice(1, None)
"""The terms of known mean 0, of either kind."""
PRICE, BIAS = range(2)
"""The blends of the grids. There is a second only in continuous time."""


class Moments(NamedTuple):
    """Sums of products, for the blends that are paired."""

    plain_by_plain: Floats
    """Of shape (scenarios, blends, plain terms, plain terms)."""
    black_by_plain: Floats
    """Of shape (options, blends, Black terms, plain terms)."""
    black_by_black: Floats
    """Of shape (options, blends, Black terms, Black terms)."""
    option_scenario: Integers

    @classmethod
    def of(cls, summary: Summary, layout: Layout, option_scenario: Integers) -> "Moments":
        black, plain, paired, _ = layout
        by_option = summary.options[:, : paired * black * (plain + black)]
        by_option = by_option.reshape(-1, paired, black, plain + black)
        by_scenario = summary.scenarios[:, : paired * plain * plain].reshape(
            -1, paired, plain, plain
        )
        return cls(by_scenario, by_option[..., :plain], by_option[..., plain:], option_scenario)

    @property
    def samples(self) -> Floats:
        """How many each option has had."""
        return np.asarray(self.plain_by_plain[self.option_scenario, PRICE, ONE, ONE])

    def effective_sample_size(self, total: Floats | None = None) -> Floats:
        """(Σ X)² / Σ X² for each option: about how many samples carry its price. Another `total`
        may take the place of Σ X."""
        total = self.black_by_plain[:, PRICE, X, ONE] if total is None else total
        squares = self.black_by_black[:, PRICE, X, X]
        return np.where(squares > 0, total * total / squares, 0.0)

    def falls_short(self, term: int) -> Flags:
        """For each scenario, whether the mean of this plain term is too far below 0 for chance."""
        products = self.plain_by_plain[:, PRICE]
        count, total = products[:, ONE, ONE], products[:, ONE, term]
        spread = np.sqrt(np.maximum(products[:, term, term] - total * total / count, 0))
        return np.asarray(-total > MISS * spread + 1e-12 * count)
