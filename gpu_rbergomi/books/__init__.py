"""Pricing a book from a file, and adding up its risk."""

from gpu_rbergomi.books.pricing import price_book

__all__ = ["price_book"]
