"""Compiled loops over one block of rows. They know no Dask and no storage.

Shapes are written with n for the rows, D for the features and K for the clusters. A padded axis, D+, is
filled up to whole vectors with zeros. Rows and weights arrive `frozen`.
"""
