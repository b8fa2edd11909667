"""Whole recordings and fleets, in one process or on Dask."""
