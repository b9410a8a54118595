"""What is read off a state, and the observables that follow from it."""
