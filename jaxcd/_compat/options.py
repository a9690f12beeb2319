"""XLA's options: less effort for small jobs, whose time is nearly all compiling.

XLA takes options only for a whole program, so they apply to plain calls, and only on a CPU. They
are internal to XLA, so each is set only if the installed release knows it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxcd._compat.caches import jitted
from jaxcd._compat.internals import under_transformation
from jaxcd._trees import is_tracer

P = ParamSpec("P")
T = TypeVar("T")

# Up to this many numbers in the arguments, even an unoptimized kernel is quicker than its launch.
_SMALL = 1024
_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
# These compile in half the time, and their code is as fast except on long arrays and scatters.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


def options_for(*arguments: Any) -> dict[str, Any] | None:
    """Return XLA's options for a program that only passes over these arguments a few times."""
    leaves = jax.tree.leaves(arguments)
    traced = under_transformation() or any(is_tracer(leaf) for leaf in leaves)
    size = sum(math.prod(getattr(leaf, "shape", ())) for leaf in leaves)
    if traced or jax.default_backend() != "cpu" or size > _SMALL:
        return None
    wanted = _UNOPTIMIZED | _OLD_EMITTERS
    return {name: value for name, value in wanted.items() if knows_option(name, value)} or None


@functools.cache
def knows_option(name: str, value: bool | int) -> bool:
    """Return whether XLA takes this option, by compiling an empty program in about 10 ms."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jitted_for_one_pass(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function that only passes over its arguments a few times, with little effort."""
    return jitted(function, options=options_for)
