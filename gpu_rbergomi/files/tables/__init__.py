"""Tables of cells in any format, and their columns as numbers and dates. No finance is here."""
