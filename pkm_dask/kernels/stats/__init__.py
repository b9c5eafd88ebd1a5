"""Statistics of rows and clusters, and the one-hot P as it is stored."""
