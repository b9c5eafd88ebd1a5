"""Finding the nearest centres of dense rows, and moving rows between clusters."""
