"""A small compiler from a jaxpr to one native function. It knows nothing of blocks or studies.

`runs.py` has the primitive that the other layers call. `program.py` reads its jaxpr, `compiler.py`
applies a rule to each operation, and `native.py` turns the resulting LLVM IR into a call from XLA.
"""
