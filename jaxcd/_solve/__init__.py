"""`solve`: it checks a call, runs a method until its point is certified, and differentiates."""
