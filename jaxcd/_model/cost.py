"""A cost as it was when its problem was built."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from jaxcd._arrays import PyTree, inner_programs, primitives
from jaxcd._captured import Captured, capture

# With these alone a cost is smooth everywhere, so autodiff is right on a limit too.
_SMOOTH = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cos cosh dot_general exp
    expm1 jit logistic mul neg reduce_sum reshape sin sinh slice square squeeze sub tanh
    transpose""".split()  # noqa: SIM905
)
_BENDING = frozenset("abs clamp cond max min reduce_max reduce_min select_n sign sort sqrt".split())  # noqa: SIM905
# Smooth functions of the library, which hold such operations only to avoid overflow.
_KNOWN_SMOOTH = frozenset(("log_sigmoid", "logaddexp", "softplus"))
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
    return not all(map(_is_smooth, primitives(cost.code.program.jaxpr)))


def may_have_kinks(cost: Captured) -> bool:
    return _bends(cost.code.program.jaxpr) and not _is_ready_made(cost.code.function)


@functools.lru_cache(maxsize=256)
def _bends(jaxpr: Any) -> bool:
    def name(equation: Any) -> str:
        return equation.params.get("name") or equation.primitive.name

    own = [equation for equation in jaxpr.eqns if name(equation) not in _KNOWN_SMOOTH]
    inner = (
        program for e in own for value in e.params.values() for program in inner_programs(value)
    )
    return any(equation.primitive.name in _BENDING for equation in own) or any(map(_bends, inner))


def _is_smooth(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] >= 0
    return name in _SMOOTH or (name == "div" and isinstance(equation.invars[1], Literal))
