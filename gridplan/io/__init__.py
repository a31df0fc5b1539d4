"""Internal: PyPSA networks, tables and saved files."""
