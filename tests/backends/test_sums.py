"""Each back end's sums of products against NumPy's, where float32 is at its weakest."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.summands import BlackSummand, CommonSummands, Formula, Sampling, Summands
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.estimators import formulas
from tests.support import smile

SAMPLES = 1001  # whose last run, and last point, are not whole
LOG_STRIKES = np.array([-3.0, -0.1, 0.0, 0.2, 2.5])


def sums(backend, dtype, energy, variance, centre):
    random = np.random.default_rng(1)
    integrals = random.lognormal(0, 0.1, (6, 1, 1, 2, 2, SAMPLES))
    integrals[0] = np.log(integrals[0])
    log_spot, common = formulas.blank(1, 1), formulas.blank(1, 1, 1)
    log_spot[..., formulas.ON_MARTINGALE] = common[..., formulas.ON_VOL] = 1
    left = Formula(formulas.blank(1, 1))
    left.coefficients[..., formulas.ON_VARIANCE] = variance
    xp = backend.xp
    summands = Summands(
        black=[BlackSummand(Formula(log_spot), left, np.full((1, 1, 2), centre))],
        common=CommonSummands(common, [False]),
        integrals=xp.asarray(integrals),
        sampling=Sampling(
            xp.asarray(random.normal(size=(2, SAMPLES))), 1.4, 0.2, np.array([energy])
        ),
        richardson_weights=np.full((1, 1, 1, 2), 0.5),
        dtype=dtype,
        paired=1,
    )
    work = lambda _, poll: backend.sums(summands, np.zeros(5, int), LOG_STRIKES, poll)  # noqa: E731
    return to_host(next(backend.run(work, [0], 1))[1].options)


@pytest.mark.parametrize(
    ("energy", "variance", "centre"),
    [(0.0, 0.01, 0.0), (200.0, 0.04, 0.0), (0.0, 0.01, 0.1), (0.0, 0.0, 0.0)],
    ids=["prices of 1e-140", "likelihoods of 1e-87", "a centre", "payoffs"],
)
def test_sums_keep_their_digits_far_below_the_range_of_a_float(backend, energy, variance, centre):
    expected = sums(select_backend("numpy"), "float64", energy, variance, centre)
    found = sums(backend, "float32", energy, variance, centre)
    # Far out a price is as steep as exp(−z² / 2), with z² up to 700.
    allowed = 1e-3 * np.abs(expected).max(axis=-1, keepdims=True)
    is_close = np.abs(found - expected) <= allowed
    assert (np.delete(is_close, 2, axis=-2) if energy else is_close).all()  # see CommonSummands


@pytest.mark.parametrize("eta", [0, 1e-3])
def test_a_price_that_hardly_varies_keeps_its_tiny_error(backend, eta):
    """Σ X² less (Σ X)² / n cancels ten digits and more."""
    options = {"estimator": "conditional", "steps": 8, "paths": 4096}
    model = rb.RoughBergomi(0.1, eta, 0, 0.04)
    found = smile(model, backend=backend, **options).implied_vol_stderr
    expected = smile(model, backend="numpy", dtype="float64", **options).implied_vol_stderr
    assert np.abs(found - expected).max() < 2e-9
