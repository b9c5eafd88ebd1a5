"""Compiled loops over one block of rows. They know no Dask and no storage.

Shapes are written with n for the rows, D for the features and K for the clusters. T is the rows that a tile
can hold, t those that it does, V the lanes of a vector, L the length of a row's list of centres, and E the
entries of a sparse matrix. A padded axis, D+, is filled up to whole vectors with zeros: by `padded_copy`, up
to whole cache lines. K+ is padded as its loop needs. A tuple of arrays has a shape for each, and a named
tuple has them at its fields.

"Writes" names the arguments that are changed in place. Rows and weights arrive `frozen`.

A lock lets one process compile for the machine. If the cache's folder is absent, full, damaged or cannot be
locked, each process compiles for itself. To keep that short, helpers are built only as parts of their
callers, and the three loops of `assign/tiles.py` are called by address.

Kernels are serial and release the GIL; Dask supplies the threads, and BLAS is held to one. Only
`jit/internals.py` uses Numba's internals, and `NUMBA_DISABLE_JIT` is refused. The cache is named after all
the source under `kernels`, so a kernel must use nothing from outside it.
"""
