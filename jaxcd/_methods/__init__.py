"""The update rules. Start with `pairwise.py`, which is the paper's method."""
