"""How well a distribution of pairs connects the blocks. All of it runs in NumPy and SciPy."""
