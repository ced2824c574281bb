"""A product that the package has never seen gets a tolerance, restarts and clusters."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from gpu_rbergomi.backends.sums import Sums
from gpu_rbergomi.backends.workload import BLOCK_PATHS, Workload
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.engine import run
from gpu_rbergomi.engine.fingerprint import reference_worklist
from gpu_rbergomi.engine.pricer import Accuracy, Errors
from gpu_rbergomi.engine.saved_work import SavedWork
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.status import STATUS_DTYPE
from tests.support import MODEL, SIGMAS, assert_within

TOL, MATURITY, POWER = 4e-3, np.array([0.25, 0.25, 1]), np.array([0.5, 1, 0.5])
WORKLIST = Worklist.build([MODEL], np.zeros(3, int), MATURITY, POWER)


class Moment(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class ExponentialPricer:
    """Pays exp(term · W(T)), with a made-up bias of 0.01 / steps."""

    revision, order = 1, 1.0

    @property
    def identity(self):
        return {"product": "exponential"}

    def reference_run(self):
        return self, reference_worklist([1.0]), 1

    def workload(self, steps):
        return Workload(steps, 1, BLOCK_PATHS, "recursive", "float64")

    def forms(self, scenarios):
        return np.zeros(len(scenarios), int)

    def sampler(self, scenarios, steps):
        def block_sums(backend, rows, worklist, paths, poll):
            xp, blocks = backend.xp, -(-len(paths) // BLOCK_PATHS)
            z = backend.normals(0, 0, paths, 1, "float64")[0].reshape(blocks, -1)
            slopes = xp.asarray(worklist.strike * np.sqrt(worklist.maturity))[:, None, None]
            paid = xp.exp(slopes * z) + 0.01 / steps
            sums = xp.stack([paid.sum(axis=2), (paid * paid).sum(axis=2)], axis=2)
            return Sums(sums, xp.zeros((len(worklist.scenarios), blocks, 1)))

        return block_sums

    def estimate(self, backend, totals, worklist, spent):
        paths = spent.paths[worklist.option_scenario]
        mean, square = to_host(totals.sums.options)[totals.options].T / paths
        status = np.full(len(mean), "ok", STATUS_DTYPE)
        return Moment(mean, np.sqrt((square - mean**2) / paths), status)

    def blank(self, options):
        return Moment(np.zeros(options), np.zeros(options), np.zeros(options, STATUS_DTYPE))

    def errors(self, found, worklist, spent):
        bias = 0.01 / spent.steps[worklist.option_scenario]
        none = np.zeros(len(bias), bool)
        return Errors(found.stderr, bias, 0 * bias, found.status, ~none, none, none, np.inf + bias)


def priced(backend, executor=None, progress=None, saved=None):
    accuracy, _, engine = open_job(
        progress, tol=TOL, backend=backend.name, threads=1, executor=executor
    )
    accuracy, engine.saved = Accuracy.of(accuracy.asked, 1, 1, 64), saved
    return engine.run(ExponentialPricer(), WORKLIST, accuracy)


def test_it_meets_the_tolerance_in_both_noise_and_bias(backend):
    found, spent = priced(backend)
    assert spent.steps.tolist() == [8, 8, 8]
    assert (1.96 * found.stderr + 0.01 / 8 <= TOL).all()
    assert_within(found.mean - 0.01 / 8, np.exp(POWER**2 * MATURITY / 2), SIGMAS * found.stderr)


def test_it_is_the_same_on_a_cluster_and_after_a_stop(native, tmp_path, monkeypatch):
    def stop(done, planned):
        if done > 8 * 4 * BLOCK_PATHS:
            raise InterruptedError

    monkeypatch.setattr(run, "SECONDS_BETWEEN_SAVES", -1)
    notes, reports = [], []
    with pytest.raises(InterruptedError):
        priced(native, progress=stop, saved=SavedWork(tmp_path, notes.append))
    with ThreadPoolExecutor(2) as pool:
        found = priced(
            native, pool, lambda *r: reports.append(r), SavedWork(tmp_path, notes.append)
        )
    np.testing.assert_equal(found, priced(native))
    assert notes == [f"Resumed from the work saved in {tmp_path}."]
    assert reports[0][0] > 8 * 4 * BLOCK_PATHS
