"""Several assets: their models, how they move together, and their file."""
