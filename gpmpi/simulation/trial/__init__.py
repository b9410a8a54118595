"""Gauges chosen by trial, where the first choice does not last."""
