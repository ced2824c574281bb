"""The figures and tables of the paper, made again. Run it as `python -m benchmarks.reproduce`."""
