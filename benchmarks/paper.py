"""The paper's test case, with values for it that come from outside this project.

The paper is R. McCrickerd and M. S. Pakkanen, "Turbocharging Monte Carlo pricing for the rough
Bergomi model" (2018). Each triple is for the 10-delta put, the money and the 10-delta call.
"""

from typing import Any

import numpy as np

import gpu_rbergomi as rb

MATURITY, STEPS = 0.25, 312

# Its Table 2, by ρ.
LOG_STRIKES = {-0.9: np.array([-0.1787, 0.0, 0.1041]), 0.0: np.array([-0.1475, 0.0, 0.1656])}
PRINTED_VOLS = {-0.9: np.array([0.2961, 0.2061, 0.1576]), 0.0: np.array([0.2417, 0.2173, 0.2466])}

# Its Table 3, by ρ: the deviations on 1,000 paths in vol points, and the milliseconds a run.
TABLE_3 = {
    -0.9: {
        "base": ([1.28, 1.24, 0.52], 114),
        "antithetic": ([1.70, 1.45, 0.59], 49),
        "conditional": ([1.19, 1.02, 0.34], 68),
        "controlled": ([0.82, 0.41, 0.49], 55),
        "mixed": ([0.55, 0.27, 0.26], 71),
    },
    0.0: {
        "base": ([0.94, 1.03, 1.25], 115),
        "antithetic": ([0.92, 0.74, 1.25], 49),
        "conditional": ([0.26, 0.15, 0.28], 69),
        "controlled": ([0.70, 0.56, 0.82], 55),
        "mixed": ([0.26, 0.15, 0.28], 70),
    },
}

# More precise vols on 312 steps and the uncertainty of those, from the tests' references.csv.
KNOWN_VOLS = {
    -0.9: np.array([0.295957, 0.206237, 0.157419]),
    0.0: np.array([0.241732, 0.217136, 0.246777]),
}
UNCERTAINTY = {-0.9: 5e-5, 0.0: 1e-5}


def model(rho: float, hurst: float = 0.07) -> rb.RoughBergomi:
    return rb.RoughBergomi(hurst=hurst, eta=1.9, rho=rho, xi=0.235**2)


def smile(rho: float, **options: Any) -> rb.PriceResult:
    return rb.price(model(rho), MATURITY, log_strike=LOG_STRIKES[rho], **options)
