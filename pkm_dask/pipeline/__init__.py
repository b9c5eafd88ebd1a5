"""Pipeline files: running them, and writing what a scheduler needs to run them."""
