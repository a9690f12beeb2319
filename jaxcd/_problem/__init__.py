"""What a user writes down, and the errors that say why it has no feasible point."""
