"""Small random fields for Flow, on which the optimizer is tuned and judged."""
