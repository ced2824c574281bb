"""Fitting the model to quotes: the curve, then the parameters, then a report."""
