"""Terms that make no product, and payoffs that give no number."""

import cProfile

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks.exotics import DAYS, MARKET, MODEL, MONTHS
from gpu_rbergomi.pricing.exotic.schedules import share_paths
from gpu_rbergomi.products.paths import ObservedPaths


@pytest.mark.parametrize(
    ("form", "terms", "complaint"),
    [
        (rb.Asian, ([0.5, 0.25], 1), r"dates\[1\] is 0.25, but must be later than the 0.5"),
        (rb.Asian, ([0.5, 0.5], 1), "must be later"),
        (rb.Asian, ([], 1), "a list of 1 to"),
        (rb.Asian, ([[0.5, 1]], 1), r"has the shape \(1, 2\)"),
        (rb.Asian, ([0.5, np.nan], 1), r"dates\[1\] is NaN"),
        (rb.Asian, ([30, 365], 1), "counted in years"),
        (rb.Asian, (["19 March"], 1), "in years from today"),
        (rb.Asian, ([1], -5), "strike is -5"),
        (rb.Asian, ([1], [90, 100]), "must be a single real number"),
        (rb.Asian, ([1], 1, "otm"), "must be call or put"),
        (rb.Asian, ([1], 1, "straddle"), "must be call or put"),
        (rb.Barrier, ([1], 1, 0.8, "down-in"), "Did you mean 'down_in'"),
        (rb.ForwardStart, (1, 0.5, 1), "later than the start"),
        (rb.ForwardStart, (0.5, 1, 105), "1.05 for 105%"),
        (rb.VarianceOption, ([1], 400), "It is a variance"),
        (rb.VolatilitySwap, ([1], 20), "use 0.2"),
        (rb.Cliquet, ([1], 0.03, -0.03), "must not be above the local_cap"),
        (rb.Cliquet, ([1], -3, 3), "0.03 for 3%"),
        (rb.Autocallable, ([1], 100, 0.02, 0.7), "trigger is 100"),
        (rb.Autocallable, ([1], 1, 2, 0.7), "use 0.02"),
        (rb.Payoff, ([1], 3), "must be a function"),
    ],
)
def test_bad_terms_are_named(form, terms, complaint):
    with pytest.raises(rb.InputError, match=complaint):
        form(*terms)


@pytest.mark.parametrize(
    ("products", "market", "complaint"),
    [
        (rb.Barrier([1], 100, 100, "down_out"), MARKET, "crossed it already.*worth nothing"),
        ([rb.Asian(1, 1), rb.Barrier([1], 1, 90, "up_in")], MARKET, r"products\[1\].*a European"),
        (rb.Asian([1], 100), None, "100 times the spot of 1"),
        (["asian"], MARKET, "must be a product"),
        (rb.Asian([1], 100), 100, "must be a Market"),
    ],
)
def test_products_that_do_not_suit_the_market_are_refused(products, market, complaint):
    with pytest.raises(rb.InputError, match=complaint):
        rb.price_exotic(MODEL, products, market)


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda spots: spots[:, :1], r"of the shape \(\d+, 1\). It must give one real number"),
        (lambda spots: spots.sum(axis=0), r"of the shape \(2,\)"),
        (lambda spots: None, "gave object"),
        (lambda spots: spots[:, 0] * 1j, "gave complex"),
        (lambda spots: spots[:, 0] * np.nan, "pays NaN or an infinite amount"),
        (lambda spots: spots[:, 0] * np.inf, "pays NaN or an infinite amount"),
    ],
)
def test_a_payoff_that_gives_no_number_for_each_path_is_refused(backend, function, complaint):
    with pytest.raises(rb.InputError, match=complaint):
        rb.price_exotic(MODEL, rb.Payoff([0.5, 1], function), paths=1024, backend=backend)


def test_a_payoff_is_as_good_as_ours_and_cannot_spoil_the_paths(backend):
    def asian(spots):
        spots -= 100
        return spots.mean(axis=1).clip(0)

    products = rb.Payoff(MONTHS[:3], asian), rb.Asian(MONTHS[:3], 100)
    found = rb.price_exotic(MODEL, products, MARKET, paths=1024, greeks=True, backend=backend)
    for name in "price", "price_stderr", "delta", "vega":
        assert getattr(found, name)[0] == pytest.approx(getattr(found, name)[1], rel=1e-4)


def test_a_touch_counts():
    observed = ObservedPaths(np.array([[80.0, 120], [80.1, 119.9]]), 100, np.ones(2))
    assert rb.Barrier([1, 2], 0, 80, "down_in").value(observed).tolist() == [120, 0]
    assert rb.Barrier([1, 2], 0, 120, "up_out").value(observed).tolist() == [0, 119.9]
    assert rb.Autocallable([1, 2], 1.2, 0.25, 0).value(observed).tolist() == [1.5, 1]


@pytest.mark.slow
def test_many_products_with_dates_of_their_own_are_sorted_in_proportion():
    """The work is counted in Python's calls."""

    def calls(count):
        times = np.random.default_rng(0).uniform(0.5, 2, count)
        products = [rb.Asian(time * np.arange(1, 41) / 40, 1) for time in times]
        with cProfile.Profile() as profile:
            groups = share_paths(products)
        assert sorted(place for _, places in groups for place in places) == list(range(count))
        return sum(each.callcount for each in profile.getstats())

    assert calls(2000) < 5 * calls(500)


def test_products_share_paths_unless_that_would_cost_too_much():
    products = [
        rb.Asian(MONTHS, 1),
        rb.Asian(np.linspace(0, 1, 13)[1:], 1),
        rb.Asian([0.013], 1),
        rb.Bermudan(MONTHS[2::3], 1),
        rb.Asian([0.5], 1),
        rb.Asian(DAYS / 1.1, 1),
        rb.Asian(DAYS / 1.3, 1),
    ]
    groups = {tuple(places): len(schedule.dates) for schedule, places in share_paths(products)}
    assert groups == {(3, 4): 4, (0, 1, 2, 5): 264, (6,): 252}
