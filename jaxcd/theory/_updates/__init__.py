"""The mean gap of a pair method with an update of the user's own, from its linearization."""
