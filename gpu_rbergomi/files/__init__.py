"""Reading and writing users' files: any table, books of options, and option chains."""
