"""The numbers that are written in a cost, as data, so that other numbers compile nothing."""

import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jax.typing import DTypeLike

from jaxcd._compat.inspection.captured import Captured, capture
from jaxcd._compat.internals import apply_equation, is_literal
from jaxcd._compat.programs import evaluate
from jaxcd._trees import PyTree

_ORDINARY = 1e10  # A larger number may stand for infinity, which `masks.py` looks for in data.


def with_constants_as_data(cost: Captured, *args: PyTree) -> Captured:
    """Return the same function, with its floats as one more array of its closure."""
    if cost.code.ready_made or cost.code.constants_at is not None or not cost.takes(*args):
        return cost
    if "_with_data" not in vars(cost):
        vars(cost)["_with_data"] = _lifted(cost, args)
    return vars(cost)["_with_data"] or cost


def _lifted(cost: Captured, args: Any) -> Captured | None:
    dtype = args[0].dtype
    jaxpr = cost.jaxpr
    read = cost.everything_read
    places: dict[tuple[int, int], int] = {}
    numbers: list[float] = []
    for equation in jaxpr.eqns:
        for position, variable in enumerate(equation.invars):
            if (number := _as_data(equation, position, variable, dtype)) is not None:
                places[id(equation), position] = len(numbers)
                numbers.append(number)
    if not numbers:
        return None
    constants = jax.device_put(np.array(numbers, dtype))
    outputs = cost.code.program.outputs

    def apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        own = [places.get((id(equation), position)) for position in range(len(inputs))]
        inputs = [old if k is None else constants[k] for old, k in zip(inputs, own, strict=True)]
        if equation.primitive.name == "div" and own[1] is not None:
            return [inputs[0] * inputs[1]]
        return apply_equation(equation, inputs)

    def function(*args: PyTree) -> Any:
        return outputs.unflatten(evaluate(jaxpr, [*read, *jax.tree.leaves(args)], apply))

    return capture(function, *args, is_cost=True, constants=constants)


def _as_data(equation: JaxprEqn, position: int, variable: Any, dtype: DTypeLike) -> float | None:
    """Return what stands for a number in the data, or None if it must stay in the code.

    XLA turns a division by a constant into a product, and some powers into cheaper operations.
    """
    if not is_literal(variable) or variable.aval.dtype != dtype or variable.aval.shape:
        return None
    number = float(variable.val)
    name = equation.primitive.name
    if (name, position) == ("pow", 1) and (2 * number).is_integer():
        return None
    if (name, position) == ("div", 1):
        number = 1 / number if number else math.inf
    return number if abs(number) < _ORDINARY else None
