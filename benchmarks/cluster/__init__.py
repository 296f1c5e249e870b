"""Wide rounds, large ensembles and large fields."""
