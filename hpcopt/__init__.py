"""Well-control optimization for CO2 floods on SLURM clusters."""

__version__ = "0.1.0"
