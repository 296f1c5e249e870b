"""On a compute node: running a job so that it can be ended with all that it started."""
