"""Arithmetic on one block of rows: NumPy and Numba, no Dask, no I/O."""
