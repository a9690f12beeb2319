"""Running many independent runs: from the host, inside a trace, or under differentiation."""
