"""Blocks, the sweep primitive, and starting or joining clusters."""
