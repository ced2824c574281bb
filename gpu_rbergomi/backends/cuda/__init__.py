"""The CuPy back end. Only `source`, `failures` and `probe` may be imported without CuPy."""
