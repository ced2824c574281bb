"""Spreads a run over a Dask client or any `concurrent.futures` executor.

While there are parts enough to go round, each worker advances whole parts, and only their
results travel. After that, the blocks of one part at a time are dealt out, and are merged here in
order. Either way the sums are those of a single machine.
"""
