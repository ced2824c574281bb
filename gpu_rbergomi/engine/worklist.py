"""From the rows of a book to the distinct things that must be simulated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, changes, distinct_rows, spans
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.schemes.scenarios import Scenarios

# A longer smile is cut into several scenarios, so that the sums of one always fit in memory.
# The key of saved work depends on this cut, and on the order of the scenarios.
LONGEST_SMILE = 1024


@dataclass
class Worklist:
    """Scenarios, with those of one Hurst exponent together, and their distinct options."""

    scenarios: Scenarios
    starts: Integers
    """The first option of each scenario, and then the number of options."""
    strike: Floats
    """The number that tells an option from the others of its scenario, such as its log-strike.
    Only the pricer knows what it means."""
    row_option: Integers
    """The option of each row. A call and a put at one strike are one option."""
    option_scenario: Integers = field(init=False)

    @classmethod
    def build(
        cls,
        models: Sequence[Model],
        row_model: Integers,
        maturity: Floats,
        strike: Floats,
        drift_to: Floats | None = None,
    ) -> Self:
        table = ModelTable.of(models)
        assert not table.leverages, "a scenario would pass over them"
        drift_to = np.zeros(len(strike)) if drift_to is None else drift_to
        # Neighbouring rows are often of one smile, and then only the first need be sorted.
        is_first = changes(row_model, maturity, drift_to)
        model = row_model[is_first]
        keys = np.array([table.hurst_order[model], maturity[is_first], model, drift_to[is_first]])
        smile = distinct_rows(keys.T)[1][is_first.cumsum() - 1]
        # If each smile's rows are together and in order already, they need only be moved.
        if (
            len(model) == smile.max(initial=0) + 1
            and (is_first[1:] | (strike[1:] > strike[:-1])).all()
        ):
            order = np.argsort(smile, kind="stable")
        else:
            order = np.lexsort((strike, smile))
        is_new = changes(smile[order], strike[order])
        row_option = np.empty_like(order)
        row_option[order] = is_new.cumsum() - 1

        rows = order[is_new]
        (starts,) = changes(smile[rows]).nonzero()
        if len(rows) > LONGEST_SMILE:
            counts = -(-np.diff(starts, append=len(rows)) // LONGEST_SMILE)
            starts = starts.repeat(counts) + LONGEST_SMILE * spans(0 * counts, counts)
        first = rows[starts]
        scenarios = Scenarios(table, row_model[first], maturity[first], drift_to[first])
        return cls(scenarios, np.concatenate([starts, [len(rows)]]), strike[rows], row_option)

    @classmethod
    def of(cls, scenarios: Scenarios, counts: Integers, strike: Floats) -> Self:
        """With so many of these options in each scenario, and a row for each option."""
        return cls(
            scenarios, np.concatenate([[0], counts.cumsum()]), strike, np.arange(len(strike))
        )

    @classmethod
    def joined(cls, worklists: Sequence[Self]) -> Self:
        """End to end. They must have one table of models, and breakpoints of one width."""
        if len(worklists) == 1:
            return worklists[0]
        every = [worklist.scenarios for worklist in worklists]
        columns = zip(*((s.model, s.maturity, s.drift_to) for s in every), strict=True)
        model, maturity, drift_to = map(np.concatenate, columns)
        breakpoints = [each.breakpoints for each in every if each.breakpoints is not None]
        scenarios = Scenarios(
            every[0].models,
            model,
            maturity,
            drift_to,
            np.vstack(breakpoints) if breakpoints else None,
        )
        counts = np.concatenate([worklist.counts for worklist in worklists])
        return cls.of(
            scenarios, counts, np.concatenate([worklist.strike for worklist in worklists])
        )

    def under(self, models: ModelTable, strike: Floats | None = None) -> "Worklist":
        """All its options under each of these models in turn, with their own strikes or these."""
        strike = np.tile(self.strike, len(models)) if strike is None else strike
        return Worklist.of(self.scenarios.under(models), np.tile(self.counts, len(models)), strike)

    def __post_init__(self) -> None:
        self.option_scenario = np.arange(len(self.scenarios)).repeat(self.counts)

    @property
    def counts(self) -> Integers:
        """Of the options of each scenario."""
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def maturity(self) -> Floats:
        """Of each option."""
        return self.scenarios.maturity[self.option_scenario]

    def options_of(self, scenarios: Integers) -> Integers:
        """The options of these scenarios, which are in order."""
        if len(scenarios) == len(self.scenarios):
            return np.arange(len(self.strike))
        starts = self.starts[scenarios]
        return spans(starts, self.starts[scenarios + 1] - starts)

    def groups(self, most: int, most_options: int) -> Iterator[slice]:
        """The scenarios in order, in groups within both limits as far as a scenario allows."""
        first = 0
        count = len(self.scenarios)
        while first < count:
            within = self.starts.searchsorted(self.starts[first] + most_options, side="right") - 1
            stop = min(max(int(within), first + 1), first + most)
            yield slice(first, stop)
            first = stop

    def span(self, scenarios: slice) -> slice:
        """The options of these."""
        return slice(int(self.starts[scenarios.start]), int(self.starts[scenarios.stop]))

    def between(self, scenarios: slice) -> "Worklist":
        """A worklist of these scenarios alone. Its rows mean nothing."""
        if scenarios.stop - scenarios.start == len(self.scenarios):
            return self
        starts = self.starts[scenarios.start : scenarios.stop + 1]
        strike = self.strike[self.span(scenarios)]
        return Worklist.of(self.scenarios.only(scenarios), starts[1:] - starts[:-1], strike)

    def only(self, options: Integers) -> "Worklist":
        """A worklist of these options alone, which are in order. Its rows mean nothing."""
        if len(options) == len(self.strike):
            return self
        counts = np.bincount(self.option_scenario[options])
        (scenarios,) = counts.nonzero()
        return Worklist.of(self.scenarios.only(scenarios), counts[scenarios], self.strike[options])
