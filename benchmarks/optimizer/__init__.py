"""What the optimizers cost in simulations and rounds; see docs/benchmarks.md."""
