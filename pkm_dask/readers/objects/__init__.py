"""Adapters from the containers of Python to a `Dataset`."""
