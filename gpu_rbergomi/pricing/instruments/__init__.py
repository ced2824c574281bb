"""The prices of hedging instruments on each date of each path."""
