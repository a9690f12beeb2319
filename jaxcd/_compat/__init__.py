"""Everything that leans on the internals of JAX or XLA, or that differs between their releases.

`internals.py` is the only file that calls what JAX does not promise to keep. When a new release
breaks jaxcd, start there.
"""
