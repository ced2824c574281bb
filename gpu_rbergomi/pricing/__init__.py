"""What users call: prices of every kind, their Greeks, and whole paths."""

from gpu_rbergomi.pricing.european.price import price

__all__ = ["price"]
