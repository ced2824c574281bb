"""From the rows of a book to the distinct things that must be simulated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats, Integers
from gpu_rbergomi.model import RoughBergomi
from gpu_rbergomi.scheme import Scenario

# A longer smile is cut into several scenarios, so that the sums of one always fit in memory.
_LONGEST_SMILE = 1024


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
        order = np.lexsort((log_strike, row_model, maturity, hurst))
        row_model, maturity, log_strike = row_model[order], maturity[order], log_strike[order]
        new_scenario = _changes(row_model) | _changes(maturity)
        new_option = new_scenario | _changes(log_strike)
        count = np.cumsum(new_option)
        earlier: Integers = count - np.maximum.accumulate(np.where(new_scenario, count, 0))
        new_scenario = new_option & (earlier % _LONGEST_SMILE == 0)
        row_option = np.empty_like(order)
        row_option[order] = count - 1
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

    def groups(self, scenarios: Integers, most: int, most_options: int) -> Iterator[Integers]:
        """These scenarios in order, in groups within both limits as far as a scenario allows."""
        starts, stops = np.searchsorted(self.option_scenario, [scenarios, scenarios + 1])
        ends = np.cumsum(stops - starts)
        first = 0
        while first < len(scenarios):
            room = most_options + (ends[first - 1] if first else 0)
            fitting = int(np.searchsorted(ends, room, side="right"))
            last = max(min(fitting, first + most), first + 1)
            yield scenarios[first:last]
            first = last

    def part(self, scenarios: Integers) -> "Plan":
        """A plan of these scenarios alone, whose rows are their options."""
        options, place = self.options_of(scenarios)
        chosen = [self.scenarios[scenario] for scenario in scenarios]
        rows = np.arange(len(options))
        return Plan(chosen, place, self.log_strike[options], self.maturity[options], rows)


def _changes(values: Floats | Integers) -> NDArray[np.bool_]:
    changes = np.ones(len(values), bool)
    changes[1:] = values[1:] != values[:-1]
    return changes
