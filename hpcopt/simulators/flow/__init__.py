"""OPM Flow, from its Python wheel or as a program."""
