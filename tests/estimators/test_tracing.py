"""A payoff's program must pay what its NumPy code does, or else not be used."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends.programs import Evaluation
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.estimators import graph
from gpu_rbergomi.estimators.deals import Deal, Planes
from gpu_rbergomi.estimators.tracing import Symbol, program_of
from gpu_rbergomi.pricing.exotic.payers import payers_of
from tests.support import MODEL

DATES, WEIGHTS = np.arange(1, 6) / 5, np.array([0.1, 0.2, 0.3, 0.15, 0.25])


def with_a_loop(spots):
    paid, is_alive = np.zeros_like(spots[:, 0]), np.ones_like(spots[:, 0], dtype=bool)
    for date, column in enumerate(spots.T):
        paid += (is_alive & (column > 1.1)) * (1 + 0.02 * date)
        is_alive &= ~(column > 1.1)
    return paid + np.where(is_alive, np.minimum(spots[:, -1], 1), 0)


def in_place(spots):
    spots[:, 1:] -= spots[:, :1]
    spots[:, 0] = 0.5
    return abs(spots).max(axis=1)


FUSED = {
    "weights": lambda s: s @ WEIGHTS,
    "drawdown": lambda s: (1 - s / np.maximum.accumulate(s, axis=1)).max(axis=1),
    "geometric": lambda s: np.exp(np.log(s).mean(axis=1)).clip(0.9, 1.2),
    "vol": lambda s: np.diff(np.log(s), axis=1, prepend=0).std(axis=1, ddof=1),
    "range": lambda s: np.count_nonzero((s > 0.9) & (s <= 1.1), axis=1) + np.ptp(s, axis=1),
    "flags": lambda s: ((s[:, 0] > 1) + (s[:, 1] > 1)) * 2 - (s < 0.8).any(axis=1) + (s > 1).sum(1),
    "powers": lambda s: s[:, 0] ** 3 + s[:, 1] ** -2 + s[:, 2] ** 0.5 + s[:, 3] ** 1.7,
    "signs": lambda s: np.sign(s[:, 0] - 1) * -s[:, 1] + 2 / s[:, 2] - (3 - s[:, 3]),
    "products": lambda s: np.cumprod(s, axis=1)[:, ::2].sum(axis=1) + s.prod(axis=1),
    "joins": lambda s: np.column_stack([s[:, 0], np.flip(s, 1)[:, 1] / 2]).min(axis=1),
    "no number": lambda s: np.where(s[:, 0] > 1, np.sqrt(s[:, 0] - 1), np.log(1.1 - s[:, 1])),
    "a loop": with_a_loop,
    "in place": in_place,
}
AS_ARRAYS = {
    "sorted": lambda s: np.sort(s)[:, 2],
    "a mask": lambda s: np.array([path[path > 1].sum() for path in s]),
    "a branch": lambda s: s[:, 0] if (s[:, 1] > 1).any() else s[:, 1],
    "mixed rows": lambda s: s[:, 0] - s[:, 0].mean(axis=0),
    "by its length": lambda s: s[:, 0] * min(len(s), 2),
    "another precision": lambda s: s[:, 0].astype(np.float16),
}


def is_fused(function):
    planes = Planes(DATES, np.arange(5), 5, 1, (), "float32")
    deal = Deal(rb.Payoff(DATES, function), None, (0,), np.arange(5), 1.0, 1.0)
    return payers_of([deal], planes, [rb.Market(1)])[0].fused is not None


@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 2e-5), ("float64", 1e-12)])
@np.errstate(invalid="ignore")
def test_a_program_pays_what_numpy_does(backend, dtype, rounding):
    spots = np.exp(np.random.default_rng(0).normal(0, 0.2, (256, 5)).cumsum(axis=1)).astype(dtype)
    cells = [[graph.loaded(date, 0, date) for date in range(5)]]
    program = program_of([function(Symbol.of(cells, dtype)) for function in FUSED.values()])
    with backend.at_home():
        planes = backend.xp.asarray(np.ascontiguousarray(spots.T[:, None]))
        found = backend.xp.empty((len(FUSED), len(spots)), dtype)
        backend.evaluate(Evaluation(program, planes, program.numbers({}), np.ones(5)), found)
        found = to_host(found)
    for own, (name, function) in zip(found, FUSED.items(), strict=True):
        np.testing.assert_allclose(own, function(spots.copy()), rounding, rounding, err_msg=name)
    assert np.isnan(found).any()


@pytest.mark.parametrize("name", FUSED | AS_ARRAYS)
def test_a_users_function_is_fused_only_if_it_can_be(name):
    assert is_fused((FUSED | AS_ARRAYS)[name]) == (name in FUSED)


def test_one_that_is_not_has_the_same_price_and_greeks(native):
    def as_arrays(spots):
        return with_a_loop(np.asarray(spots))

    products = [rb.Payoff(DATES - 0.3, f, past=[0.9]) for f in (with_a_loop, as_arrays)]
    found = rb.price_exotic(MODEL, products, paths=2048, greeks=True, dtype="float64").to_frame()
    numbers = found.drop(columns="status").to_numpy(float)
    np.testing.assert_allclose(numbers[0], numbers[1], 1e-7, 1e-10)


def test_past_fixings_are_worked_out_once():
    def instructions(count):
        dates = np.arange(1 - count, 6) / 5
        swap = rb.VarianceSwap(dates, past=np.linspace(0.9, 1, count), initial=1)
        deal, planes = (
            Deal(swap, None, (0,), np.arange(5), 1, 1),
            Planes(DATES, np.arange(5), 5, 1, (), "float32"),
        )
        return len(payers_of([deal], planes, [rb.Market(1)])[0].fused.program.code)

    assert instructions(240) == instructions(2)
