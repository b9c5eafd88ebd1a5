"""Listeners that show a run's progress."""
