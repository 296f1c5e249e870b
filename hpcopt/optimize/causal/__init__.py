"""hpcopt's own method. Equation numbers in this folder are those of docs/causal.md."""
