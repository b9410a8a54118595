"""Symbols and ladder operators in SymPy, and the way back to formulas."""
