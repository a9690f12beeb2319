"""The code that reads JAX's traced programs, uses its private parts, or differs between releases.

A test keeps those three out of the other layers. Many of their loops are still shaped by what XLA
compiles well, which docs/architecture.md lists.

When a new release breaks jaxcd, start with `internals.py`, which has the private and experimental
calls. `programs.py`, `resumable.py` and `inspection/` also rely on the names and the parameters of
JAX's primitives, and `native.py` and `options.py` on XLA's own attributes and flags.
"""
