"""What a simulator wrote, read and reduced to one value for each control step."""
