"""The back ends that need no GPU. They meet the contract in `gpu_rbergomi.backends`."""

# First, so that a program may begin with any import from here, under today's names or older ones.
import gpu_rbergomi  # noqa: F401
