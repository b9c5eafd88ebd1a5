"""Whole tasks from input to output, shared by the command and the pipelines."""
