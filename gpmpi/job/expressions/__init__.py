"""Expressions: their grammar, their names, and the parameters' values."""
