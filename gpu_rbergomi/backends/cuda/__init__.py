"""The CuPy back end. Only `source`, `probe` and `failures` may be imported without CuPy."""
