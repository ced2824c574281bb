"""The totals of a book of Europeans: its value, its Greeks, and its gains under shocks."""
