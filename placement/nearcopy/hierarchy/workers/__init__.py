"""How workers get their rows, divide the tree among themselves, and exchange data."""
