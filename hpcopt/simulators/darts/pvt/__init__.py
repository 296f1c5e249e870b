"""The fluid: its equation of state, its flash, and tables of the results."""
