"""The thermal stage: evolution in inverse temperature, and its start."""
