"""Finding the optimum. Start reading at `solve.py`.

The files here take a `Problem`: they check a call, run a method until its point is certified, and
differentiate. The folders hold the numerical methods. They know only a `FlatProblem`, so that
`Problem.project` and the block methods can use them too.
"""
