"""In the coordinator's process: where it sends jobs, and collects their results."""
