import numpy as np

import gpu_rbergomi as rb
from tests.support import smile


def test_smiles_are_drawn_against_delta_with_a_band_each():
    result = smile(maturity=[[0.25], [1]], steps=312, paths=2**13)
    (axes,) = rb.plot_smiles(result, against="delta").axes
    np.testing.assert_allclose(axes.lines[0].get_xdata(), [0.1, 0.48, 0.9], atol=0.005)
    assert len(axes.collections) == 2
