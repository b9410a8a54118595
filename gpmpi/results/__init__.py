"""Result files, and the tables and pictures made from them. Loads without MPI, Numba or SymPy."""
