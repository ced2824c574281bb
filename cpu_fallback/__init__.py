"""The back ends that need no GPU. Nothing here imports gpu_rbergomi."""
