"""Calling a JAX function as one kernel on a CPU, once a first small kernel has proved right."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._compat.control import count_up
from jaxcd._compat.internals import outside_transformations
from jaxcd._compat.options import jitted_for_one_pass
from jaxcd._compat.settings import with_standard_settings
from jaxcd._kernel import handler
from jaxcd._kernel.compiler import compile_jaxpr
from jaxcd._kernel.ir import Unsupported
from jaxcd._kernel.machine_code import vector_width
from jaxcd._kernel.memory import Vectors
from jaxcd._trees import is_key, u32

OnArrays = Callable[..., Sequence[Array]]
_TRIAL_SIZE = 37  # more than any vector holds, and a multiple of none
_TRIAL_TOLERANCE = 1e-4


def as_kernel(function: OnArrays, avals: Sequence[Any], vectors: Vectors) -> OnArrays:
    """Return the same function of arrays as a call of one kernel, or raise `Unsupported`."""
    if (trouble := _trouble()) is not None:
        raise Unsupported(f"this machine, on which {trouble}")
    return _compiled(function, avals, vectors)


def _compiled(function: OnArrays, avals: Sequence[Any], vectors: Vectors) -> OnArrays:
    """Keys pass between XLA and the kernel as their words."""
    kinds: list[Any] = []

    def on_words(*words: Array) -> list[Array]:
        results = function(*map(_like, avals, words))
        kinds[:] = map(jax.typeof, results)
        return list(map(_words, results))

    shapes = [jax.eval_shape(_words, aval) if is_key(aval) else aval for aval in avals]
    program = jax.make_jaxpr(on_words)(*shapes)
    handler.registered()  # This also lets LLVM find the functions of C's library.
    kernel = compile_jaxpr(program, vectors)
    attribute = handler.attribute_for(kernel)

    def call(*arrays: Array) -> list[Array]:
        words = handler.call(kernel, attribute, program.out_avals, *map(_words, arrays))
        return list(map(_like, kinds, words))

    return call


def _words(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(jax.typeof(array)) else array


def _like(aval: Any, words: Array) -> Array:
    if not is_key(aval):
        return words
    if aval.dtype.name != "key<fry>":
        raise Unsupported(f"the dtype {aval.dtype.name}")
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@functools.cache
def _trouble() -> str | None:
    """Compare a first kernel with XLA. If it is not right, warn and return why."""
    x = np.linspace(-2, 2, _TRIAL_SIZE, dtype=np.float32)
    try:
        with outside_transformations(), jax.default_device(jax.local_devices(backend="cpu")[0]):
            found, expected = jitted_for_one_pass(_both_ways)(x)
        if np.allclose(found, expected, rtol=_TRIAL_TOLERANCE):
            return None
        trouble = "a first kernel gave other numbers than XLA"
    except Exception as error:
        trouble = f"a first kernel failed with {error!r:.200}"
    message = f"jaxcd leaves its loops to XLA, which is slower, because {trouble}."
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return trouble


@with_standard_settings
def _both_ways(x: Any) -> tuple[Array, Array]:
    def trial(x: Array) -> list[Array]:
        def step(k: Array, x: Array) -> Array:
            places = (jnp.arange(len(x), dtype=u32) * k) >> 2
            return jnp.exp(x.at[places].get(mode="clip") - x.sum() / len(x))

        return [count_up(1, u32(3), step, x)]

    kernel = _compiled(trial, [jax.typeof(x)], Vectors(vector_width(x.dtype)))
    return kernel(x)[0], trial(x)[0]
