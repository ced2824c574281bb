"""From PTX to C++. An instruction that is not known raises; it is never skipped."""
