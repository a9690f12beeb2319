"""Calling a JAX function as one kernel, once a first small kernel has proved right."""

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
from jaxcd._kernel import core
from jaxcd._kernel.card import launch
from jaxcd._kernel.card.grid import Units
from jaxcd._kernel.expansions import as_keys
from jaxcd._kernel.ir import Unsupported
from jaxcd._kernel.machine_code import vector_width
from jaxcd._kernel.memory import Vectors
from jaxcd._kernel.threads import NUMBER, in_threads
from jaxcd._trees import is_key, u32

OnArrays = Callable[..., Sequence[Array]]
_TRIAL_SIZE = 37  # more than any vector or warp holds, and a multiple of none
_TRIAL_TOLERANCE = 1e-4


def as_kernel(function: OnArrays, avals: Sequence[Any], layout: Vectors | Units) -> OnArrays:
    """Return a function of arrays as a call of one kernel, or raise `Unsupported`.

    With `Vectors` it is for a CPU. With `Units` it is for a card, and the function also takes a
    unit's number, as its first argument. The call then returns a row for each unit.
    """
    if (trouble := _trouble("cuda" if isinstance(layout, Units) else "cpu")) is not None:
        raise Unsupported(f"this machine, on which {trouble}")
    return _compiled(function, avals, layout)


def _compiled(function: OnArrays, avals: Sequence[Any], layout: Vectors | Units) -> OnArrays:
    """Keys pass between XLA and the kernel as their words."""
    kinds: list[Any] = []
    inputs = [NUMBER, *avals] if isinstance(layout, Units) else avals

    def on_words(*words: Array) -> list[Array]:
        results = function(*map(_like, inputs, words))
        kinds[:] = map(jax.typeof, results)
        return list(map(_words, results))

    shapes = [jax.eval_shape(_words, aval) if is_key(aval) else aval for aval in inputs]
    program = jax.make_jaxpr(on_words)(*shapes)
    if isinstance(layout, Units):
        call = launch.call_of(program, layout)
    else:
        call = core.call_of(program, layout)
    return lambda *arrays: list(map(_like, kinds, call(*map(_words, arrays))))


def _words(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(jax.typeof(array)) else array


def _like(aval: Any, words: Array) -> Array:
    if not is_key(aval):
        return words
    if aval.dtype.name != "key<fry>":
        raise Unsupported(f"the dtype {aval.dtype.name}")
    return as_keys(words)


@functools.cache
def _trouble(platform: str) -> str | None:
    """Compare a first kernel with XLA. If it is not right, warn and return why."""
    x: Any = np.linspace(-2, 2, _TRIAL_SIZE, dtype=np.float32)
    trial, name = _TRIALS[platform]
    try:
        with outside_transformations(), jax.default_device(first_device(platform)):
            found, expected = jitted_for_one_pass(with_standard_settings(trial))(x)
        if np.allclose(found, expected, rtol=_TRIAL_TOLERANCE):
            return None
        trouble = f"a first kernel on the {name} gave other numbers than XLA"
    except Exception as error:
        trouble = f"a first kernel on the {name} failed with {error!r:.200}"
    message = f"jaxcd leaves its loops to XLA, which is slower, because {trouble}."
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return trouble


def first_device(platform: str) -> jax.Device:
    return jax.local_devices(backend=platform)[0]


def _mixed(x: Array) -> Array:
    """A loop with a lookup, a sum and an exponential."""

    def step(k: Array, x: Array) -> Array:
        places = (jnp.arange(len(x), dtype=u32) * k) >> 2
        return jnp.exp(x.at[places].get(mode="clip") - x.sum() / len(x))

    return count_up(1, u32(3), step, x)


def _on_a_core(x: Array) -> tuple[Array, Array]:
    kernel = _compiled(lambda x: [_mixed(x)], [jax.typeof(x)], Vectors(vector_width(x.dtype)))
    return kernel(x)[0], _mixed(x)


def _on_a_card(x: Array) -> tuple[Array, Array]:
    """Each of a few teams has two warps, whose threads read each other's results."""
    units = Units(size=3, in_teams=True, most_bytes=2**20)

    def by_xla(function: OnArrays, size: int) -> Any:
        return jax.vmap(function)(jnp.arange(size, dtype=u32))

    def unit(share_out: Callable[..., Any], number: Array, x: Array) -> list[Array]:
        (rows,) = share_out(lambda run: [_mixed(x / (number + run + 1).astype(x.dtype))], len(x))
        return [_mixed(rows.mean(0))]

    kernel = _compiled(functools.partial(unit, in_threads), [jax.typeof(x)], units)
    return kernel(x)[0], by_xla(lambda number: unit(by_xla, number, x), units.size)[0]


_TRIALS = {"cpu": (_on_a_core, "CPU"), "cuda": (_on_a_card, "GPU")}
