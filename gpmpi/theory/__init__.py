"""Operators to Itô equations, gauges, Stratonovich form, states and moments. The only SymPy."""
