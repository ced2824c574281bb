"""Runs any kind of product: plans the work, meets the tolerance, saves, and spreads it out.

It knows a product only as a `Pricer`, so start with pricer.py and run.py.
"""
