"""Each well's pressure and phases, regressed on the rates (docs/causal.md, Eqs. 7 to 9)."""
