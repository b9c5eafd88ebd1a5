"""Clusters that the Dask operator runs for the length of a job."""
