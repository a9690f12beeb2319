"""Where work is placed, and how much memory it may take."""
