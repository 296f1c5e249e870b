"""Controls in, rates out."""
