"""What a run needs to know of its surroundings: launchers, signals, time limits, locks and SLURM."""
