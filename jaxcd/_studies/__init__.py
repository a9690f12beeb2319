"""Studying: `run`, `estimate`, `expected_gap` and `replay`."""
