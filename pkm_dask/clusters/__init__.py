"""Starting and joining Dask clusters, a file for each kind."""
