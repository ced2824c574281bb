"""What `tools/card.py` runs to try a card: its stages, and the record that they leave."""
