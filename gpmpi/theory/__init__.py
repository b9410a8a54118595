"""Operators to Itô equations, gauges, Stratonovich form, states and moments. The only SymPy.

What is symbolic is cached on disk. The modules that run on every start (derivation.py, analysis/,
thermal/, the choice of gauges, and those they import at the top) use NumPy alone.
"""

from gpmpi.theory.derivation import derive

__all__ = ["derive"]
