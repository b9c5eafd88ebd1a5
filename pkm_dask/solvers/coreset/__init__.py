"""Clustering a stream: rows are summarized as weighted points, and the centres are fitted to those."""
