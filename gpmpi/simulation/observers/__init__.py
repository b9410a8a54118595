"""What is read off the trajectories, and what is made of it over time."""
