"""Reading the traced program of a user's function.

Each file says what it gains. `python -m benchmarks.ablations` measures that.
"""
