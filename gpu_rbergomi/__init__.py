"""Monte Carlo pricing and calibration for the rough Bergomi model and its family."""

from gpu_rbergomi import legacy
from gpu_rbergomi.backends.cuda.probe import release_memory
from gpu_rbergomi.baskets.basket import Basket
from gpu_rbergomi.books.pricing import price_book, price_vix_book
from gpu_rbergomi.books.risk import Risk, risk
from gpu_rbergomi.calibration.calibrate import calibrate
from gpu_rbergomi.calibration.history import CalibrationHistory, calibrate_days
from gpu_rbergomi.calibration.hurst import HurstEstimate, estimate_hurst
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.common.errors import (
    AssumptionWarning,
    BackendError,
    FallbackWarning,
    InputError,
    ModelWarning,
)
from gpu_rbergomi.common.version import VERSION as __version__
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.reader import read_quotes
from gpu_rbergomi.models.forward_variance import ForwardVariance
from gpu_rbergomi.models.kernels import ExponentialKernel, PowerKernel
from gpu_rbergomi.models.leverage import Leverage
from gpu_rbergomi.models.many import Models
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volatilities import Lognormal, MixedLognormal, Polynomial
from gpu_rbergomi.models.volterra import Leveraged, VolterraModel
from gpu_rbergomi.plots import plot_calibration, plot_history, plot_paths, plot_risk, plot_smiles
from gpu_rbergomi.pricing.european.jacobian import JacobianResult, jacobian
from gpu_rbergomi.pricing.european.plan import Plan
from gpu_rbergomi.pricing.european.prepare import prepare
from gpu_rbergomi.pricing.european.price import PriceResult, price
from gpu_rbergomi.pricing.european.skew import SkewResult, atm_skew
from gpu_rbergomi.pricing.exotic.plan import ExoticPlan, prepare_exotic
from gpu_rbergomi.pricing.exotic.price import price_exotic
from gpu_rbergomi.pricing.exotic.results import ExoticResult
from gpu_rbergomi.pricing.exotic.solve import Solution, solve
from gpu_rbergomi.pricing.paths import Paths, simulate, simulate_batches
from gpu_rbergomi.pricing.vix import VixResult, price_vix
from gpu_rbergomi.products.black import black_price
from gpu_rbergomi.products.exotics import (
    Asian,
    Barrier,
    Bermudan,
    Cliquet,
    Digital,
    European,
    ForwardStart,
    Payoff,
    VarianceOption,
    VarianceSwap,
    VolatilitySwap,
)
from gpu_rbergomi.products.inversion import implied_vol
from gpu_rbergomi.products.levels import BestOf, Weighted, WorstOf
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.products.notes import Autocallable, BufferedNote
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.products.vix import VixFuture, VixOption

__all__ = [
    "Asian",
    "AssumptionWarning",
    "Autocallable",
    "BackendError",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "BufferedNote",
    "Calibration",
    "CalibrationHistory",
    "Cliquet",
    "Digital",
    "European",
    "ExoticPlan",
    "ExoticResult",
    "ExponentialKernel",
    "FallbackWarning",
    "ForwardStart",
    "ForwardVariance",
    "HurstEstimate",
    "InputError",
    "JacobianResult",
    "Leverage",
    "Leveraged",
    "Lognormal",
    "Market",
    "MixedLognormal",
    "ModelWarning",
    "Models",
    "Paths",
    "Payoff",
    "Plan",
    "Polynomial",
    "PowerKernel",
    "PriceResult",
    "Quotes",
    "Risk",
    "RoughBergomi",
    "SkewResult",
    "Solution",
    "Status",
    "VarianceOption",
    "VarianceSwap",
    "VixFuture",
    "VixOption",
    "VixResult",
    "VolatilitySwap",
    "VolterraModel",
    "Weighted",
    "WorstOf",
    "__version__",
    "atm_skew",
    "black_price",
    "calibrate",
    "calibrate_days",
    "estimate_hurst",
    "implied_vol",
    "jacobian",
    "plot_calibration",
    "plot_history",
    "plot_paths",
    "plot_risk",
    "plot_smiles",
    "prepare",
    "prepare_exotic",
    "price",
    "price_book",
    "price_exotic",
    "price_vix",
    "price_vix_book",
    "read_quotes",
    "release_memory",
    "risk",
    "simulate",
    "simulate_batches",
    "solve",
]


def __dir__() -> list[str]:
    """For completion, which would otherwise offer the inner packages too."""
    return __all__


legacy.keep_old_imports_working()
