"""The study file: wells and controls, economics, constraints."""
