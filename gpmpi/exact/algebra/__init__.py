"""The number basis, and a job's operators in it."""
