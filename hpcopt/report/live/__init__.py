"""Watching a run: its terminal, and its page in Dask's dashboard."""
