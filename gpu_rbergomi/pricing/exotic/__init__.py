"""Products that depend on the path: `price_exotic`."""
