"""The Zarr stores that we write: data set, checkpoint and result, with their lock."""
