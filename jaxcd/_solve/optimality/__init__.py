"""Proofs about a point or a problem: optimal, infeasible, unbounded or not convex."""
