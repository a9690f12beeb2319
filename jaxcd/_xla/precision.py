"""Matrix products in full precision."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def precisely(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function's products at the highest precision, unless the user has chosen one.

    Accelerators otherwise round their factors to about three digits, and no tolerance is met.
    """

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
            return function(*args, **kwargs)

    return precise
