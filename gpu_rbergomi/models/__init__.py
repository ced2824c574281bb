"""What moves: rough Bergomi and its family, the forward variance curve, and model files."""
