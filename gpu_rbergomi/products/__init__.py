"""What is priced: European options, Black's formula and its inverse, and a price's status."""
