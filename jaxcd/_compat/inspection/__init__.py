"""Reading the traced program of a user's function."""
