"""The helpers for arrays, each against the slow and plain way to do the same."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpu_rbergomi.common import arrays

FEW = st.integers(0, 3)


@given(st.lists(st.tuples(FEW, FEW), max_size=12))
def test_distinct_rows_are_those_of_numpy(rows):
    rows = np.array(rows, float).reshape(-1, 2)
    _, firsts, kinds = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_equal(arrays.distinct_rows(rows), (firsts, kinds.ravel()))


@given(st.lists(FEW, max_size=12))
def test_each_thing_gets_its_rows_in_order_even_if_it_has_none(places):
    found = {thing: rows.tolist() for thing, rows in arrays.grouped("abcd", np.array(places, int))}
    assert found == {
        thing: [row for row, each in enumerate(places) if each == place]
        for place, thing in enumerate("abcd")
    }


@given(st.lists(st.tuples(st.integers(-9, 9), FEW), max_size=6))
def test_spans_are_ranges_end_to_end(pairs):
    found = arrays.spans(*np.array(pairs, int).reshape(-1, 2).T)
    assert found.tolist() == [start + i for start, count in pairs for i in range(count)]


def test_runs_end_at_a_change_and_at_their_limit():
    for most, pieces in (2, ["aa", "a", "b", "aa"]), (9, ["aaa", "b", "aa"]), (0, [*"aaabaa"]):
        assert ["aaabaa"[run] for run in arrays.runs("aaabaa", most)] == pieces
