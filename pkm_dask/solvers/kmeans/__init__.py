"""The default method: descents of the k-means error over all the rows."""
