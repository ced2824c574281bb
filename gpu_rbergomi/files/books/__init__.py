"""Books of options: what their columns mean."""
