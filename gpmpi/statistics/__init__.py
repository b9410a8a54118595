"""Weighted sums, their merge, estimates with errors, and the verdict. Pure NumPy."""
