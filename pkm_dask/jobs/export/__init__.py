"""What `pkm export` writes: a table of the rows, a table of the centres, or a raster of the labels."""
