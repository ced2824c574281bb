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
from gpu_rbergomi.paths import Paths, simulate, simulate_batches
from gpu_rbergomi.plots import plot_calibration, plot_paths, plot_smiles
from gpu_rbergomi.pricing import price
from gpu_rbergomi.quotes.chain import Quotes
from gpu_rbergomi.quotes.reader import read_quotes
from gpu_rbergomi.result import PriceResult
from gpu_rbergomi.status import Status
from gpu_rbergomi.vix.pricing import VixResult, price_vix

__version__ = "0.1.0"

__all__ = [
    "AssumptionWarning",
    "BackendError",
    "Calibration",
    "FallbackWarning",
    "ForwardVariance",
    "InputError",
    "ModelWarning",
    "Paths",
    "PriceResult",
    "Quotes",
    "RoughBergomi",
    "Status",
    "VixResult",
    "__version__",
    "black_price",
    "calibrate",
    "implied_vol",
    "plot_calibration",
    "plot_paths",
    "plot_smiles",
    "price",
    "price_book",
    "price_vix",
    "read_quotes",
    "simulate",
    "simulate_batches",
]
