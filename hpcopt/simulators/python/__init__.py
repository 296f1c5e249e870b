"""A simulator that is a function in the user's Python file."""
