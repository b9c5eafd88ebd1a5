"""Measures of a clustering, computed block by block."""
