"""All that exists only for the programs and the files of earlier releases.

tests/releases holds every later change to them.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import NoReturn

import numpy as np

from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.engine import fingerprint, worker
from gpu_rbergomi.engine.chunk import Chunk, State
from gpu_rbergomi.engine.pricer import Task
from gpu_rbergomi.engine.saved_format_2 import digest

# Pickles and imports name a module. These are today's, each with those that it stands for.
_ONCE = {
    "books.pricing": "files.books.pricing files.books.vix",
    "books.risk": "files.books.risk pricing.risk pricing.risk.result",
    "common.errors": "errors",
    "engine": "cluster",
    "files.chains": "quotes",
    "files.chains.quotes": "quotes.chain",
    "files.chains.reader": "quotes.reader",
    "legacy": "cluster.worker",
    "models.forward_variance": "forward_variance",
    "models.rough_bergomi": "model",
    "plots.calibration": "plots.history",
    "plots.prices": "plots.paths plots.risk plots.smiles",
    "pricing.european.price": "pricing.european.result result",
    "pricing.exotic.price": "pricing.exotic.result",
    "pricing.paths": "paths",
    "pricing.vix": "pricing.vix.price pricing.vix.result vix vix.pricing",
    "products.black": "black",
    "products.inversion": "inversion",
    "products.status": "status",
}
_CONTRACT = ["backends.simulation", "backends.summands", "backends.sums", "backends.workload"]
_MOVED = {f"gpu_rbergomi.{old}": [now] for now, olds in _ONCE.items() for old in olds.split()}
_MOVED |= dict.fromkeys(["cpu_fallback.inputs", "gpu_rbergomi.backends.types"], _CONTRACT)
_RENAMED = {"BlackTerm": "BlackSummand", "CommonTerms": "CommonSummands", "Terms": "Summands"}


class _MovedModules(Loader):
    """An import hook. It is asked last, and makes an old module only when one is imported."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for name in _MOVED[module.__name__]:
            today = vars(import_module(f"gpu_rbergomi.{name}"))
            vars(module).update({key: value for key, value in today.items() if key[0] != "_"})
        for old, new in _RENAMED.items():
            if new in vars(module):
                vars(module)[old] = vars(module)[new]


def keep_old_imports_working() -> None:
    sys.meta_path.append(_MovedModules())
    vars(import_module("gpu_rbergomi.pricing.vix"))["__path__"] = []  # it was a package


def introduce(where: object) -> NoReturn:
    """The first task that release 0.1 sends to a cluster. Without it, a worker would die."""
    raise worker.another_version()


introduce.__module__ = "gpu_rbergomi.cluster.worker"  # for a scheduler that passes it on

_SOURCE = "0ab15e261842c04345c8c89afb87803d18cf78d1bd55a3db904f11be8e35e332"
"""The digest of release 0.1's source."""

# Of `fingerprint.Signature`, as release 0.1 computes them with `steps`. They say when its running
# sums can still be added to. Without `steps` it had another scheme.
CHECKSUMS: dict[object, float] = {
    "auto": 11.0159227559,
    "base": -1.0532020666,
    "antithetic": -1.7154675149,
    "conditional": -1.8775611388,
    "controlled": 1.0386143207,
    "mixed": 1.1546290235,
}


class SavedWorkFormat1:
    """Implements `saved_work.Format`. A folder was named after the source and every setting, and a
    shard was either all running sums or all finished estimates."""

    def folder(self, task: Task, backend: str) -> str | None:
        choices, accuracy = task.pricer.identity, task.accuracy
        if choices["product"] != "european" or accuracy.price_tol or choices["aimed"]:
            return None
        if accuracy.asked["steps"] or accuracy.purpose.key == "greeks":
            first_steps = accuracy.first_steps
        else:
            near_root_of_paths = 1 << (accuracy.asked["paths"] or 0).bit_length() // 2
            first_steps = min(max(near_root_of_paths, 128), accuracy.max_steps)
        settings = [accuracy.paths, accuracy.tol, accuracy.max_paths, choices["continuous"]]
        settings += first_steps, accuracy.max_steps
        settings += (
            choices[n] for n in ("estimator", "convolution", "dtype", "seed", "replicates")
        )
        return f"v1-{digest(repr([_SOURCE, backend, settings]), task.worklist)}"

    def read(self, arrays: State, task: Task) -> State:
        choices = task.pricer.identity
        is_finished = "price" in arrays
        checksum = np.nan if choices["continuous"] else CHECKSUMS.get(choices["estimator"], np.nan)
        prefix = "found" if is_finished else "sums"
        unchanged = {"steps", "paths", "done", "abandoned"}
        state = {n if n in unchanged else f"{prefix}.{n}": array for n, array in arrays.items()}
        if not is_finished and choices["continuous"] and choices["estimator"] == "auto":
            # Release 0.1 summed all the products of the bias. Today only its first row is kept.
            by_option, by_scenario = arrays["options"][:, :, 0], arrays["scenarios"]
            state["sums.options"] = np.hstack([by_option[:, 0], by_option[:, 1, :1]])
            state["sums.scenarios"] = np.hstack([by_scenario[:, 0], by_scenario[:, 1, :1]])
        state["finished"] = np.full(len(task.worklist.strike), is_finished)
        state |= {
            f"spent.{n}": arrays[n][task.worklist.option_scenario] for n in ("steps", "paths")
        }
        # Scenarios that had finished in a running shard are only sums. They become prices here, so
        # that they are kept even where the sums can no longer be added to.
        chunk = Chunk(task, select_backend("numpy"))
        chunk.restore(state)
        chunk.review()
        signature = fingerprint.Signature(revision=1, checksum=checksum)
        return {**chunk.state(), "signature": np.array(signature)}
