"""VIX futures and options: their law, an estimator, and the entry point."""
