"""Monte Carlo pricing and calibration for the rough Bergomi model."""

from gpu_rbergomi.black import black_price
from gpu_rbergomi.books import price_book
from gpu_rbergomi.calibration.calibrate import calibrate
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.errors import (
    AssumptionWarning,
    BackendError,
    FallbackWarning,
    InputError,
    ModelWarning,
)
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.inversion import implied_vol
from gpu_rbergomi.model import RoughBergomi
from gpu_rbergomi.plots import plot_calibration
from gpu_rbergomi.pricing import price
from gpu_rbergomi.quotes.chain import Quotes
from gpu_rbergomi.quotes.reader import read_quotes
from gpu_rbergomi.result import PriceResult
from gpu_rbergomi.status import Status

__version__ = "0.1.0"

__all__ = [
    "AssumptionWarning",
    "BackendError",
    "Calibration",
    "FallbackWarning",
    "ForwardVariance",
    "InputError",
    "ModelWarning",
    "PriceResult",
    "Quotes",
    "RoughBergomi",
    "Status",
    "__version__",
    "black_price",
    "calibrate",
    "implied_vol",
    "plot_calibration",
    "price",
    "price_book",
    "read_quotes",
]
