"""The primitive by which a team shares runs out among its threads. Only the compiler sees it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from jaxcd._compat.internals import closure_as_arguments, with_leading_axes
from jaxcd._compat.programs import traced

NUMBER = jax.ShapeDtypeStruct((), np.uint32)


def in_threads(function: Callable[[Array], Sequence[Array]], size: int) -> list[Array]:
    """Return the results of `function(k)` for each k below the size, as rows."""
    program, closure = traced(function, NUMBER)
    return _threads.bind(*closure, jaxpr=closure_as_arguments(program.jaxpr), size=size)


def _rows(*_: Any, jaxpr: Any, size: int) -> list[Any]:
    return [with_leading_axes(variable.aval, [size]) for variable in jaxpr.outvars]


_threads = Primitive("jaxcd_threads")
_threads.multiple_results = True
_threads.def_effectful_abstract_eval(lambda *_, **p: (_rows(**p), p["jaxpr"].effects))
