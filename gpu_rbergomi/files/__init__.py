"""Books and option chains, from their tables.

Both take one pipeline, `open_table` in reading.py: cells → codes → a layout → columns by meaning.
maturities.py and rates.py then give each row its maturity, its forward and its discount.
"""
