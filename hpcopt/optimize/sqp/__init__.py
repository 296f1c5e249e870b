"""What both methods share of sequential quadratic programming."""
