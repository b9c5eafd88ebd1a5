"""Any input, turned into rows."""
