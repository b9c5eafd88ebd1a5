"""Finding the nearest centres of sparse rows, and moving rows between clusters."""
