"""What the terms that truncated Wigner drops would change: to first order, and how long that order holds."""
