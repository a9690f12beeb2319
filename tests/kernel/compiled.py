"""Running a function through the compiler, beside XLA."""

import jax
import numpy as np

from jaxcd._compat.programs import traced
from jaxcd._kernel.memory import Vectors
from jaxcd._kernel.native import as_kernel

WIDTHS = (1, 4, 8, 16)  # a GPU's thread, NEON, AVX2 and AVX-512, in float32


def kernel(function, width, across_first=False):
    def call(*args):
        program, closure = traced(function, *args)
        operands = [*closure, *jax.tree.leaves(args)]

        def on_leaves(*leaves):
            return jax.tree.leaves(program(leaves[: len(closure)], *leaves[len(closure) :]))

        vectors = Vectors(width, across_first)
        compiled = as_kernel(on_leaves, list(map(jax.typeof, operands)), vectors)
        return program.outputs.unflatten(jax.jit(compiled)(*operands))

    return call


def assert_same(found, expected, ulps=0, atol=0, name=""):
    """With `ulps` 0, the signs of zeros must agree too."""
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.dtype, a.shape) == (b.dtype, b.shape), name
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, name)
            continue
        np.testing.assert_allclose(a, b, ulps * np.finfo(a.dtype).eps, atol, err_msg=name)
        if not atol:
            np.testing.assert_array_equal(np.signbit(a[b == 0]), np.signbit(b[b == 0]), name)
