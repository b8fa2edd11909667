"""Archives and fleets as tasks, in this process or on Dask."""
