"""Grids of evaluations and training runs, on local processes or a Dask cluster."""
