"""Books of options: what their columns mean, and `price_book`."""
