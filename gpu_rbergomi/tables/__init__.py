"""Tables from files of any format, and those that have a row for each day."""
