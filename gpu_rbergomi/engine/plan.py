"""From the rows of a book to the distinct things that must be simulated."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.models.volterra import Model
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
        cls,
        models: Sequence[Model],
        row_model: Integers,
        maturity: Floats,
        term: Floats,
        aim: Floats | None = None,
    ) -> Self:
        # The rest of the family comes last, by maturity.
        hurst = np.array([getattr(model, "hurst", 1.0) for model in models])[row_model]
        keys = np.array(
            [term, np.zeros(len(term)) if aim is None else aim, row_model, maturity, hurst]
        )
        order = np.lexsort(keys)
        keys = keys.take(order, axis=1)
        changes = np.ones(keys.shape, bool)
        np.not_equal(keys[:, 1:], keys[:, :-1], out=changes[:, 1:])
        new_term, new_aim, new_model, new_maturity, _ = changes
        new_smile = new_aim | new_model | new_maturity
        new_option = new_smile | new_term
        row_option = np.empty_like(order)
        row_option[order] = new_option.cumsum() - 1
        distinct = keys.compress(new_option, axis=1)
        term, _, _, maturity, _ = distinct

        smiles = [*new_smile[new_option].nonzero()[0].tolist(), len(term)]
        starts = [i for ends in pairwise(smiles) for i in range(*ends, _LONGEST_SMILE)]
        firsts = distinct.take(starts, axis=1).T.tolist()
        return cls(
            scenarios=[
                Scenario(models[int(place)], time, aim) for _, aim, place, time, _ in firsts
            ],
            options=[range(*ends) for ends in pairwise([*starts, len(term)])],
            term=term,
            maturity=maturity,
            row_option=row_option,
        )

    def __post_init__(self) -> None:
        self.option_scenario = np.arange(len(self.options)).repeat([*map(len, self.options)])

    def options_of(self, scenarios: Sequence[int] | Integers) -> Integers:
        """The options of these scenarios, which are in order."""
        if len(scenarios) == len(self.scenarios):
            return np.arange(len(self.term))
        first, last = self.options[scenarios[0]].start, self.options[scenarios[-1]].stop
        chosen = np.zeros(len(self.scenarios), bool)
        chosen[scenarios] = True
        return first + chosen[self.option_scenario[first:last]].nonzero()[0]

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

    def only(self, options: Integers) -> "Plan":
        """A plan of these options alone, which are in order. Its rows mean nothing."""
        if len(options) == len(self.term):
            return self
        counts = np.bincount(self.option_scenario[options])
        (scenarios,) = counts.nonzero()
        ends = accumulate(counts[scenarios].tolist(), initial=0)
        return Plan(
            scenarios=[self.scenarios[scenario] for scenario in scenarios.tolist()],
            options=[range(*pair) for pair in pairwise(ends)],
            term=self.term[options],
            maturity=self.maturity[options],
            row_option=np.arange(len(options)),
        )
