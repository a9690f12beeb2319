"""The numerical solvers and the certificate. They know a problem only as a `FlatProblem`."""
