"""Hands out blocks of trajectories, gathers their sums, and checkpoints. The only user of mpi4py."""
