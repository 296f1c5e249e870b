"""`hpcopt.minimize`."""
