"""Files, tables and the report."""
