"""What is priced: Europeans, exotics and their market; Black's formula; a price's status."""
