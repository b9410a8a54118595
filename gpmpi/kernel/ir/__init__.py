"""Formulas as a graph of real arithmetic."""
