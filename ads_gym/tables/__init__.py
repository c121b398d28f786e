"""Read tables from delimited text, workbooks, JSON, Parquet and DataFrames."""
