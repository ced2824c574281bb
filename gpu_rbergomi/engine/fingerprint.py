"""Whether two versions simulate a method alike.

That does not depend on the text of the source, so an upgrade that changes no sum loses no work.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from gpu_rbergomi.engine.pricer import Pricer
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.rough_bergomi import RoughBergomi

# Two pairs for each scramble, from the second block so that the size of a block counts too.
_REFERENCE_PATHS = range(BLOCK_PATHS, BLOCK_PATHS + 4 * SCRAMBLES)
# Checksums that differ by less come from the same code on two machines.
_ROUNDING = 1e-7


class Signature(NamedTuple):
    """Of a method as this version computes it. Sums may be added together only if these match."""

    revision: float
    checksum: float
    """A weighted total of the sums of the pricer's reference run. Any change to the random numbers,
    the scheme, the estimator or the layout of the sums moves it."""

    def matches(self, other: "Signature") -> bool:
        """Processors differ in their last bits, so the checksums need only be near."""
        return self.revision == other.revision and abs(self.checksum - other.checksum) < _ROUNDING


def reference_worklist(strikes: Sequence[float], has_drift: bool = False) -> Worklist:
    """These options under a wild model with a flat curve, and a mild one whose curve has a step."""
    stepped = ForwardVariance([0.2, 1], [0.03, 0.06])
    models = [RoughBergomi(0.07, 2.5, -0.9, 0.04), RoughBergomi(0.3, 1.2, -0.4, stepped)]
    row_model = np.arange(len(models)).repeat(len(strikes))
    strike = np.tile(strikes, len(models))
    return Worklist.build(
        models, row_model, np.full(len(strike), 0.5), strike, strike if has_drift else None
    )


def signature(pricer: Pricer[Any]) -> Signature:
    fixed, worklist, steps = pricer.reference_run()
    sampler = fixed.sampler(worklist.scenarios, steps)
    rows = np.arange(len(worklist.scenarios))
    sums = sampler(select_backend("numpy"), rows, worklist, _REFERENCE_PATHS, lambda: None)
    values = np.concatenate([array.ravel() for array in sums])
    return Signature(pricer.revision, float((values * np.cos(np.arange(len(values)))).sum()))
