"""Initial states, as formulas of random draws."""
