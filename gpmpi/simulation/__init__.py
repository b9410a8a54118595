"""One process's work: set up a job, choose its steps, and turn a block of trajectories into sums."""
