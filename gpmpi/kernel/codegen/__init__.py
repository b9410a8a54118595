"""Graphs as Python source on explicit vectors."""
