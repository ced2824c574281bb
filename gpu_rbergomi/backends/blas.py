"""Keeps NumPy's and SciPy's linear algebra to the threads that a call was given.

Our own threads share out the work, and its matrices are small. BLAS would start a thread for every
core on top of those, and on a busy machine they would spend their time waiting for each other.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_lock = threading.Lock()


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator. Some builds of BLAS have a limit for each thread, and others one for the whole
    process. So every thread sets it, and only one that changed it puts it back."""

    @wraps(function)
    def bounded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with ExitStack() as limits:
            with _lock:
                for library in _libraries():
                    if library.lib_controllers[0].num_threads != 1:
                        limits.enter_context(library.limit(limits=1))
            return function(*arguments, **keywords)

    return bounded


@cache
def _libraries() -> list[Any]:
    """A controller for each. They are found once, as the search takes longer than a smile."""
    try:
        from threadpoolctl import ThreadpoolController
    except ModuleNotFoundError:  # in a checkout that was never installed
        return []
    blas = ThreadpoolController().select(user_api="blas")
    return [blas.select(filepath=library["filepath"]) for library in blas.info()]
