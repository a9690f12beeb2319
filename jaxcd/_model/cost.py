"""A cost as it was when its problem was built."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxcd._compat.inspection.captured import Captured, capture
from jaxcd._compat.inspection.operations import has_nonsmooth_operations, is_smooth_everywhere
from jaxcd._trees import PyTree

_READY_MADE: list[Callable[..., Any]] = []


def ready_made(cost: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a cost that reads only its arguments, and whose slopes are right on its limits."""
    _READY_MADE.append(cost)
    return cost


def _is_ready_made(cost: Callable[..., Any]) -> bool:
    return any(cost is known for known in _READY_MADE)


def capture_cost(cost: Callable[..., Any], *args: PyTree) -> Captured:
    if not _is_ready_made(cost) or not jax.sharding.get_abstract_mesh().empty:
        return capture(cost, *args)
    leaves, structure = jax.tree.flatten(args)
    return _capture_once(cost, structure, tuple(leaves), jax.config.jax_enable_x64)


@functools.lru_cache(maxsize=256)
def _capture_once(cost: Callable[..., Any], structure: Any, leaves: Any, _: bool) -> Captured:
    return capture(cost, *jax.tree.unflatten(structure, leaves))


def may_fail_on_limits(cost: Captured) -> bool:
    """Whether a limit may sit on a kink, a guard or the edge of the cost's domain."""
    if _is_ready_made(cost.code.function):
        return False
    return not is_smooth_everywhere(cost.jaxpr)


def may_have_kinks(cost: Captured) -> bool:
    return has_nonsmooth_operations(cost.jaxpr) and not _is_ready_made(cost.code.function)
