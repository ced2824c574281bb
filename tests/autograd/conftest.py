# They run only when they are named. The search for doctests would import them, and the libraries.
collect_ignore = ["with_torch.py", "with_jax.py"]
