"""In the broker's process: Dask's scheduler and client, and the workers' lives."""
