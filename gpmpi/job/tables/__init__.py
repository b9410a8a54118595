"""Tables of numbers in lists and CSV files."""
