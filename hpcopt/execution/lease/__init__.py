"""Who holds a run: one coordinator at a time, alive or in the queue."""
