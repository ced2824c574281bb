"""What users call: `price`, `price_vix` and `simulate`, and how each is handed to the engine."""

from gpu_rbergomi.pricing.european.price import price

__all__ = ["price"]
