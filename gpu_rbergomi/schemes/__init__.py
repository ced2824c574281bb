"""A model as numbers for a back end: time-stepping schemes, Sobol points, and the VIX's law."""
