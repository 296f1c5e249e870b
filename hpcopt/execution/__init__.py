"""Runs jobs on local or SLURM workers, and knows nothing of what they compute."""
