"""Equations as text and as LaTeX."""
