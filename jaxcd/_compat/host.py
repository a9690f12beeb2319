"""Calling NumPy code from inside a compiled program."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcd._compat import control
from jaxcd._compat.internals import experimental


@contextlib.contextmanager
def interrupts_restored() -> Iterator[None]:
    """Ctrl-C inside a callback leaves XLA as an internal error, which holds only its traceback."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def warn_when_run(condition: Array, message: str, category: type[Warning]) -> None:
    """Warn each time that the program runs with the condition true, for any element of a batch."""

    def warn(condition: np.ndarray) -> None:
        if condition:
            warnings.warn(message, category, stacklevel=1)

    # Left to itself, `vmap` would write a callback into the program for each element.
    for_any = custom_vmap(lambda condition: condition)
    for_any.def_vmap(lambda size, batched, conditions: (for_any(conditions.any()), False))
    jax.debug.callback(warn, for_any(condition))


def on_host(function: Callable[..., Any], like: tuple[Array, ...], *args: Array) -> Any:
    """Call a pure function of NumPy arrays, whose results have the shapes and dtypes of `like`.

    It must copy any argument that it keeps. On a CPU it reads XLA's own buffers, which takes about
    5 µs a call, where `pure_callback` takes 100 µs and another 20 µs for each argument.
    """
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like)

    def in_place(_: Any, outputs: Any, *buffers: Any) -> None:
        for output, result in zip(outputs, function(*map(np.asarray, buffers)), strict=True):
            np.asarray(output)[...] = result

    def by_copies(*arrays: Any) -> tuple[np.ndarray, ...]:
        results = zip(function(*map(np.asarray, arrays)), shapes, strict=True)
        return tuple(result.astype(shape.dtype) for result, shape in results)

    def copying(*args: Array) -> Any:
        return jax.pure_callback(by_copies, shapes, *args, vmap_method="sequential")

    if (buffer_callback := experimental("buffer_callback", "buffer_callback")) is None:
        return copying(*args)
    return control.platform_dependent(
        *args, cpu=buffer_callback(in_place, shapes, vmap_method="sequential"), default=copying
    )


def unless_exported(
    function: Callable[..., Any], twin: Callable[..., Any], *arrays: Array
) -> list[Array]:
    """Return `function(*arrays)`. An exported program cannot call the host, and takes the twin."""
    return _choice.bind(*arrays, ways=(function, twin))


def _lower_choice(context: Any, *operands: Any, ways: tuple[Callable[..., Any], ...]) -> Any:
    way = ways[context.module_context.lowering_parameters.for_export]
    return mlir.lower_fun(lambda *arrays: tuple(way(*arrays)))(context, *operands)


def _batch_choice(arrays: Sequence[Array], axes: Any, ways: tuple[Callable[..., Any], ...]) -> Any:
    results = _choice.bind(*arrays, ways=tuple(jax.vmap(way, tuple(axes)) for way in ways))
    return results, [0] * len(results)


_choice = Primitive("jaxcd_unless_exported")
_choice.multiple_results = True
_choice.def_impl(lambda *arrays, ways: ways[0](*arrays))
_choice.def_abstract_eval(lambda *avals, ways: jax.make_jaxpr(ways[0])(*avals).out_avals)
batching.primitive_batchers[_choice] = _batch_choice
mlir.register_lowering(_choice, _lower_choice)
