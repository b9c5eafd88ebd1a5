"""The five experiments of the paper, on a folder of data sets."""
