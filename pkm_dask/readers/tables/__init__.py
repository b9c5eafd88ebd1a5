"""Inputs made of rows and named columns: text, ARFF, Parquet and workbooks."""
