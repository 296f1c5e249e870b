"""The search for a plan: which wells to drill, when and where, and the parameters' values."""
