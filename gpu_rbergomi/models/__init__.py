"""What moves: the rough Bergomi model, its forward variance curve, and its file."""
