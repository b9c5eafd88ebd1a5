"""The algorithms, as sequences of sweeps."""
