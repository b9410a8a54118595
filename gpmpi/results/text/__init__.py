"""Results as tables, reports, CSV and JSON."""
