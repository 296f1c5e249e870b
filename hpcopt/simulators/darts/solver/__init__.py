"""Flow in the reservoir and the wells, stepped through time."""
