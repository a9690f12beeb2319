"""The code that reads JAX's traced programs, uses its private parts, or differs between releases.

A test keeps those three out of the other layers. The compiler in `_kernel` also reads programs.

When a new release breaks jaxcd, start with `internals.py`, which has the private and experimental
calls. `programs.py` and `inspection/` also rely on the names and the parameters of JAX's
primitives, and `options.py` on XLA's own flags.
"""
