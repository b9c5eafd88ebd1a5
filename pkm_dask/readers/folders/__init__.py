"""Which files of a folder hold its rows, and what is odd about any of them."""
