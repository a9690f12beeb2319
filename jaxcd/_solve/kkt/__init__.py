"""The linear system of the optimality conditions, and its factorizations."""
