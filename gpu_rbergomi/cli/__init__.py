"""The `rbergomi` command."""
