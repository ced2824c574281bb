"""Keeps NumPy's and SciPy's linear algebra to the threads that a call was given.

Our own threads share out the work, and its matrices are small. BLAS would start a thread for every
core on top of those, and on a busy machine they would spend their time waiting for each other.
"""

import threading
from collections.abc import Callable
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
        with _lock:
            changed = [(each, count) for each in _libraries() if (count := each.num_threads) != 1]
            for library, _ in changed:
                library.set_num_threads(1)
        try:
            return function(*arguments, **keywords)
        finally:
            for library, count in changed:
                library.set_num_threads(count)

    return bounded


@cache
def _libraries() -> list[Any]:
    """A controller for each. They are found once, as the search takes longer than a smile."""
    try:
        from threadpoolctl import ThreadpoolController
    except ModuleNotFoundError:  # in a checkout that was never installed
        return []
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
