"""What any package may use. It knows no finance but the valid range of each input."""
