"""TOML text to entries that know their place in the job, and dicts to TOML text."""
