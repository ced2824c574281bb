import sys

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi import autograd, jax
from tests.support import MODEL


@pytest.mark.parametrize(("bridge", "library"), [(autograd, "torch"), (jax, "jax")])
def test_it_says_what_to_install(monkeypatch, bridge, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        bridge.implied_vol(MODEL, 1, strike=1)


def test_masked_values_are_refused():
    masked = np.ma.masked_array([1.0, 2], [False, True])
    with pytest.raises(rb.InputError, match="eta has masked values"):
        rb.Models(MODEL, eta=masked)
    with pytest.raises(rb.InputError, match="strike has masked values"):
        rb.price(MODEL, 1, strike=masked)
    assert len(rb.Models(MODEL, eta=masked[:1])) == 1


def test_series_whose_labels_are_in_different_orders_are_refused():
    series = pd.Series([0.2, 0.4], ["a", "b"])
    with pytest.raises(rb.InputError, match="eta and hurst have the same labels"):
        rb.Models(MODEL, eta=series, hurst=series[::-1])
    with pytest.raises(rb.InputError, match="maturity and strike have the same labels"):
        rb.price(MODEL, series, strike=series[::-1])
    assert len(rb.Models(MODEL, eta=series, hurst=series)) == 2
