"""Arrays in, arrays out: knows nothing of wells, Dask, Zarr or files."""
