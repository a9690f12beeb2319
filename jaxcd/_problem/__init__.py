"""What a user writes down: blocks, penalties, constraints and the problem that holds them."""
