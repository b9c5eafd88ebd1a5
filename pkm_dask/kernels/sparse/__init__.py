"""The same for sparse rows."""
