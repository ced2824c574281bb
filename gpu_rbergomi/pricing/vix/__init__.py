"""VIX futures and options: `price_vix`."""
