"""Drilling orders, choices of wells and positions on coarse Egg, beside other optimizers."""
