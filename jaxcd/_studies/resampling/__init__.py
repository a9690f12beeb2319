"""The interacting particle system behind `expected_gap`."""
