"""Searches for good centres on a sample, for the start or for relocation."""
