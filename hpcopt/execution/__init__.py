"""Runs jobs on this machine or on a cluster, and knows nothing of what they compute."""
