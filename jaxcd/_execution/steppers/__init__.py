"""The loops that advance runs: one for any method, and faster ones for block methods."""
