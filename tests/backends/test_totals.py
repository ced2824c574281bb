"""Totals and their regression: against least squares, and bit for bit on every back end."""

import numpy as np
import pytest

from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.sums import FITTED, SCRAMBLES, UNFITTED, CrossFit, Sums, Totals
from gpu_rbergomi.common.arrays import to_host

TERMS, POINTS = 4, 6
RANDOM = np.random.default_rng(0)
# By scenario or option, combination, term, point and scramble. The first common summand is 1.
P = RANDOM.normal(size=(3, 2, TERMS, POINTS, SCRAMBLES))
P[:, :, 0], P[2, :, 2] = 1, 0
OWNERS = np.array([0, 0, 1, 2, 2])
X = 5 + P[OWNERS, :, 1] + RANDOM.normal(size=(5, 2, POINTS, SCRAMBLES))


def summary(backend, options, scenarios):
    paired = np.concatenate([P[OWNERS, 0], X[:, :1]], axis=1) * X[:, :1]
    by_option = np.concatenate([paired, X[:, 1:]], axis=1)
    products = (P[:, 0, :, None] * P[:, 0, None]).reshape(3, -1, POINTS, SCRAMBLES)
    by_scenario = np.concatenate([products, P[:, 1]], axis=1)
    with backend.at_home():
        sums = Sums._make(
            backend.xp.asarray(a.sum(2).reshape(len(a), -1)) for a in (by_option, by_scenario)
        )
        totals = Totals(sums, options, scenarios, scenarios.searchsorted(OWNERS[options]))
        return backend.summarise(totals, CrossFit(TERMS, has_single=True, keeps_replicates=True))


def test_each_scramble_takes_the_slopes_of_the_others(backend):
    found = summary(backend, np.arange(5), np.arange(3))
    for option, (p, x) in enumerate(zip(P[OWNERS], X, strict=True)):
        corrected, intercepts = [], []
        for scramble in range(SCRAMBLES):
            terms, values = (np.delete(each[0], scramble, axis=-1) for each in (p, x))
            intercept, *slopes = np.linalg.lstsq(terms.reshape(TERMS, -1).T, values.ravel())[0]
            corrected.append(x[..., scramble].mean(1) - p[:, 1:, :, scramble].mean(2) @ slopes)
            intercepts.append(intercept)
        np.testing.assert_allclose(found.means[option, FITTED], np.mean(corrected, 0), rtol=1e-8)
        np.testing.assert_allclose(found.means[option, UNFITTED], x.mean(axis=(1, 2)))
        np.testing.assert_allclose(found.replicates[option, FITTED], intercepts, rtol=1e-8)
        spreads = np.var(intercepts), np.var(corrected, 0)[1] / (SCRAMBLES - 1) ** 2
        np.testing.assert_allclose(found.spreads[option, FITTED] / SCRAMBLES, spreads, rtol=1e-6)


def test_every_back_end_gives_the_same_bits_for_any_rows(backend):
    expected = summary(select_backend("numpy"), np.arange(5), np.arange(3))
    options, scenarios = np.array([1, 3, 4]), np.array([0, 2])
    found = summary(backend, options, scenarios)
    for name, values in found._asdict().items():
        rows = scenarios if name == "scenarios" else options
        np.testing.assert_array_equal(values, getattr(expected, name)[rows], name)


@pytest.mark.parametrize("afresh", [False, True])
@pytest.mark.parametrize("rows", [[1, 2], [0, 3]])
def test_blocks_are_added_in_order(backend, rows, afresh):
    blocks, expected = np.tile([1e16, 1, -1e16, 1], (2, 3, 1)).swapaxes(1, 2), np.full((4, 3), 8.0)
    with backend.at_home():
        totals = backend.xp.asarray(expected.copy())
        backend.add_blocks(totals, np.array(rows), blocks, afresh)
        expected[rows] = 1 if afresh else 9
        np.testing.assert_array_equal(to_host(totals), expected)
