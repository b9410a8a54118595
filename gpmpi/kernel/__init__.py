"""Equations to vector machine code, with its random streams and integrators. The only Numba."""
