"""Any simulator that can be run as a command."""
