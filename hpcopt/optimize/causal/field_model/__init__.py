"""The field's outputs, regressed on the controls (docs/causal.md, Eqs. 2 to 6)."""
