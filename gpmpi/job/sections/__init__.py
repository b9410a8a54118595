"""One module for each table of a job file."""
