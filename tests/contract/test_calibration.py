import numpy as np

import gpu_rbergomi as rb
from tests.support import assert_within


def test_every_back_end_finds_the_same_parameters(backend):
    maturity, k = np.array([[0.1], [1]]), np.linspace(-0.1, 0.08, 5)
    quotes = rb.Quotes.from_vols(maturity, k, 0.2 - 0.25 * k / maturity**0.35 + 0.2 * k**2)
    found, expected = (rb.calibrate(quotes, paths=512, backend=each) for each in (backend, "numpy"))
    assert found.repriced.backend == backend.name
    for name, error in expected.stderr.items():
        assert_within(getattr(found.model, name), getattr(expected.model, name), error / 10)
