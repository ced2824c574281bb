"""The vocabulary that books and chains share: what a header or a symbol means."""
