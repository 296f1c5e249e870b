"""A study's run folder: making it, running it, and reading it."""
