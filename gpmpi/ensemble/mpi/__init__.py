"""The MPI library, and the ranks behind a few calls."""
