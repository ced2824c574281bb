"""The totals of a book: its value, its Greeks, and its gains under shocks."""
