"""Solving: the optimum, its prices, the proof that it is one, and its derivatives."""
