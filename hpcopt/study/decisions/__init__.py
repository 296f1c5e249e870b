"""What a study decides beside its controls: the drilling, wells' positions, and parameters."""
