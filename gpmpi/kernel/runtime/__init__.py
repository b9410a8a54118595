"""Compiling, loading and calling kernels, and the memory that they work on."""
