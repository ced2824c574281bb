"""From the rows of a book to the distinct things that must be simulated."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.schemes.base import Scenario

# A longer smile is cut into several scenarios, so that the sums of one always fit in memory.
# Saved work depends on this cut, and on the order of the scenarios.
_LONGEST_SMILE = 1024


@dataclass
class Plan:
    """Scenarios, with those of one Hurst exponent together, and their distinct options."""

    scenarios: Sequence[Scenario]
    options: Sequence[range]
    """Those of each scenario."""
    option_scenario: Integers = field(init=False)
    term: Floats
    """The number that tells an option from the others of its scenario, such as its log-strike.
    Only the pricer knows what it means."""
    maturity: Floats
    row_option: Integers
    """The option of each row. A call and a put at one strike are one option."""

    @classmethod
    def build(
        cls, models: Sequence[RoughBergomi], row_model: Integers, maturity: Floats, term: Floats
    ) -> Self:
        hurst = np.array([model.hurst for model in models])[row_model]
        keys = np.array([term, row_model, maturity, hurst])
        order = np.lexsort(keys)
        keys = keys.take(order, axis=1)
        changes = np.ones(keys.shape, bool)
        np.not_equal(keys[:, 1:], keys[:, :-1], out=changes[:, 1:])
        new_term, new_model, new_maturity, _ = changes
        new_smile = new_model | new_maturity
        new_option = new_smile | new_term
        row_option = np.empty_like(order)
        row_option[order] = new_option.cumsum() - 1
        term, model, maturity, _ = keys.compress(new_option, axis=1)

        smiles = [*new_smile[new_option].nonzero()[0].tolist(), len(term)]
        starts = [i for ends in pairwise(smiles) for i in range(*ends, _LONGEST_SMILE)]
        return cls(
            scenarios=[Scenario(models[int(model[i])], float(maturity[i])) for i in starts],
            options=[range(*ends) for ends in pairwise([*starts, len(term)])],
            term=term,
            maturity=maturity,
            row_option=row_option,
        )

    def __post_init__(self) -> None:
        self.option_scenario = np.arange(len(self.options)).repeat([*map(len, self.options)])

    def options_of(self, scenarios: Sequence[int]) -> Integers:
        """The options of these scenarios, which are in order."""
        if len(scenarios) == len(self.scenarios):
            return np.arange(len(self.term))
        runs = (self.options[scenario] for scenario in scenarios)
        return np.concatenate([np.arange(run.start, run.stop) for run in runs])

    def groups(self, scenarios: Iterable[int], most: int, most_options: int) -> Iterator[list[int]]:
        """These scenarios in order, in groups within both limits as far as a scenario allows."""
        group: list[int] = []
        options = 0
        for scenario in scenarios:
            size = len(self.options[scenario])
            if group and (len(group) >= most or options + size > most_options):
                yield group
                group, options = [], 0
            group.append(scenario)
            options += size
        if group:
            yield group

    def only(self, scenarios: Sequence[int]) -> "Plan":
        """A plan of these scenarios alone, which are in order. Its rows mean nothing."""
        if len(scenarios) == len(self.scenarios):
            return self
        options = self.options_of(scenarios)
        ends = accumulate((len(self.options[scenario]) for scenario in scenarios), initial=0)
        return Plan(
            scenarios=[self.scenarios[scenario] for scenario in scenarios],
            options=[range(*pair) for pair in pairwise(ends)],
            term=self.term[options],
            maturity=self.maturity[options],
            row_option=np.arange(len(options)),
        )
