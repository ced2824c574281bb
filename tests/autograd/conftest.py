# It runs only when it is named. The search for doctests would import it, and so PyTorch.
collect_ignore = ["with_torch.py"]
