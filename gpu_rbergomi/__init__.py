"""Monte Carlo pricing for the rough Bergomi model. Start with `RoughBergomi` and `price`."""

from gpu_rbergomi.black import black_price
from gpu_rbergomi.errors import BackendError, FallbackWarning, InputError, ModelWarning
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.inversion import implied_vol
from gpu_rbergomi.model import RoughBergomi
from gpu_rbergomi.pricing import price
from gpu_rbergomi.result import PriceResult
from gpu_rbergomi.status import Status

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "FallbackWarning",
    "ForwardVariance",
    "InputError",
    "ModelWarning",
    "PriceResult",
    "RoughBergomi",
    "Status",
    "__version__",
    "black_price",
    "implied_vol",
    "price",
]
