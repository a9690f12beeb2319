"""The constraints that tie the blocks together. `coupling.py` says what they all can do."""
