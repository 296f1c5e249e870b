"""hpcopt's own compositional simulator, on open-darts' engine."""
