"""The errors and warnings that users are meant to see."""

import sys
import warnings
from types import FrameType


class InputError(ValueError):
    """An argument or a file is not valid. The message names the value and the rule."""


class UnknownKeywordError(InputError, TypeError):
    """A function that passes its keywords on was given one that nothing takes."""


class BackendError(RuntimeError):
    """The back end that was asked for cannot run on this machine."""


class FallbackWarning(UserWarning):
    """`backend="auto"` had to take a slower back end than this machine could run."""


class ModelWarning(UserWarning):
    """The model is valid, but some of its prices deserve distrust."""


class AssumptionWarning(UserWarning):
    """A file was read on an assumption that could change a price."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the line of the user's program that called into this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpu_rbergomi"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
