"""The paper's test case, with values for it that come from outside this project."""

import numpy as np

import gpu_rbergomi as rb

MATURITY, STEPS = 0.25, 312

# By ρ: the 10-delta put, the money and the 10-delta call (the paper's Table 2).
LOG_STRIKES = {-0.9: np.array([-0.1787, 0.0, 0.1041]), 0.0: np.array([-0.1475, 0.0, 0.1656])}

# Their implied vols on 312 steps and the uncertainty of those, from tests/references.csv.
KNOWN_VOLS = {
    -0.9: np.array([0.295957, 0.206237, 0.157419]),
    0.0: np.array([0.241732, 0.217136, 0.246777]),
}
UNCERTAINTY = {-0.9: 5e-5, 0.0: 1e-5}


def model(rho: float) -> rb.RoughBergomi:
    return rb.RoughBergomi(hurst=0.07, eta=1.9, rho=rho, xi=0.235**2)


def smile(rho: float, **options: object) -> rb.PriceResult:
    return rb.price(model(rho), MATURITY, log_strike=LOG_STRIKES[rho], **options)
