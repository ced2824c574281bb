"""From simulated paths to estimates with errors. table.py has the paper's estimators, and ours."""

from gpu_rbergomi.backends.summands import BlackSummand
from gpu_rbergomi.estimators.sample import Sample
from gpu_rbergomi.estimators.table import (
    ESTIMATORS,
    Estimator,
    conditional_price,
    payoff,
    timer_on_parallel_spot,
    timer_on_spot,
)

BlackTerm = BlackSummand
"""Its name up to release 0.3."""

__all__ = [
    "ESTIMATORS",
    "BlackSummand",
    "BlackTerm",
    "Estimator",
    "Sample",
    "conditional_price",
    "payoff",
    "timer_on_parallel_spot",
    "timer_on_spot",
]
