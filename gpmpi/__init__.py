"""Bosonic master equations by the gauge-P method."""
