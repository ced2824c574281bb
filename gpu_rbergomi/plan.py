"""From the rows of a book to the distinct things that must be simulated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats, Integers
from gpu_rbergomi.model import RoughBergomi
from gpu_rbergomi.scheme import Scenario


@dataclass(frozen=True)
class Plan:
    """Scenarios, with those of one Hurst exponent together, and their distinct options."""

    scenarios: Sequence[Scenario]
    option_scenario: Integers
    """Sorted."""
    log_strike: Floats
    maturity: Floats
    row_option: Integers
    """The option of each row. A call and a put at one strike are one option."""

    @classmethod
    def build(
        cls,
        models: Sequence[RoughBergomi],
        row_model: Integers,
        maturity: Floats,
        log_strike: Floats,
    ) -> Self:
        hurst = np.array([model.hurst for model in models])[row_model]
        order = np.lexsort((log_strike, maturity, row_model, hurst))
        row_model, maturity, log_strike = row_model[order], maturity[order], log_strike[order]
        new_scenario = _changes(row_model) | _changes(maturity)
        new_option = new_scenario | _changes(log_strike)
        row_option = np.empty_like(order)
        row_option[order] = np.cumsum(new_option) - 1
        firsts = zip(row_model[new_scenario].tolist(), maturity[new_scenario].tolist(), strict=True)
        return cls(
            scenarios=[Scenario(models[model], time) for model, time in firsts],
            option_scenario=(np.cumsum(new_scenario) - 1)[new_option],
            log_strike=log_strike[new_option],
            maturity=maturity[new_option],
            row_option=row_option,
        )

    def options_of(self, scenarios: Integers) -> tuple[Integers, Integers]:
        """The options of these scenarios, and for each the place of its scenario among them."""
        starts, stops = np.searchsorted(self.option_scenario, [scenarios, scenarios + 1])
        counts = stops - starts
        place = np.repeat(np.arange(len(scenarios)), counts)
        return np.arange(len(place)) + (stops - np.cumsum(counts))[place], place

    def sharing_paths(self, scenarios: Integers, most: int) -> Iterator[Integers]:
        """These scenarios, in groups of at most `most` that one Volterra process can drive."""
        for _, members in groupby(scenarios.tolist(), lambda s: self.scenarios[s].model.hurst):
            group = np.array(list(members))
            yield from np.array_split(group, -(-len(group) // most))


def _changes(values: Floats | Integers) -> NDArray[np.bool_]:
    changes = np.ones(len(values), bool)
    changes[1:] = values[1:] != values[:-1]
    return changes
