"""The loop that every run goes round, whatever is simulated."""
