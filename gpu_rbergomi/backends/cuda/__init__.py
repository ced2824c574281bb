"""The CuPy back end. Only `source` and `probe` may be imported without CuPy."""
