"""Exact minimizers of quadratic models, of which projection is the simplest."""
