"""Tracing a cost on an abstract block, to explain the usual mistakes before anything compiles."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from jaxcd._compat.inspection.captured import NOT_JAX, USE_JAX, Captured
from jaxcd._model.family import capture_cost
from jaxcd._problem.blocks import Blocks
from jaxcd._problem.reading.params import try_trace
from jaxcd._trees import row_of


def checked_cost(blocks: Blocks, x: jax.ShapeDtypeStruct, where: str) -> Captured:
    row = row_of(blocks.params)
    args = (x,) if blocks.params is None else (x, row)
    _check_signature(blocks, args, where)
    try:
        cost = capture_cost(blocks.cost, *args)
    except NOT_JAX as error:
        raise TypeError(f"{where}: JAX cannot trace the cost. {USE_JAX}") from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        call = "cost(x)" if row is None else "cost(x, p), in that order, with p a row of params"
        hint = " To index with a parameter, pass it as a JAX integer array."
        raise TypeError(
            f"{where}: the cost failed with {type(error).__name__}: {str(error).rstrip('.')}. "
            f"It is called as {call}; x has shape {x.shape}, the shape of total."
            + hint
            * ("integer or boolean" in str(error))
        ) from error
    result = cost.result
    shape = getattr(result, "shape", None)
    if shape is None or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(f"{where}: the cost must return one real number, got {result!r:.80}.")
    if shape != ():
        raise ValueError(
            f"{where}: the cost must return a scalar, but it returned shape {shape} for a block "
            f"of shape {x.shape}. Sum over the goods of a block, and pass values that differ "
            "from block to block as params."
        )
    return cost


def warn_if_meant_for_goods(blocks: Blocks, x: jax.ShapeDtypeStruct, where: str) -> None:
    """With no total x is a scalar, which broadcasts silently against a row of goods."""
    row = row_of(blocks.params)
    for size in {leaf.shape[0] for leaf in jax.tree.leaves(row) if leaf.ndim == 1} - {1}:
        if try_trace(blocks.cost, jax.ShapeDtypeStruct((size,), x.dtype), row):
            warnings.warn(
                f"{where}: the params have rows of {size} numbers, but each x is a scalar, because "
                f"total sets the shape of x. For {size} goods pass total=np.zeros({size}), or "
                f"shape=({size},) if the sum is free; for scalars, total=0 or shape=().",
                stacklevel=4,
            )


def _check_signature(blocks: Blocks, args: tuple[Any, ...], where: str) -> None:
    try:
        signature = inspect.signature(blocks.cost)
    except (TypeError, ValueError):
        return  # built-in functions have none
    try:
        names = list(signature.bind(*args).arguments)
    except TypeError:
        cure = (
            "with no params it is called as cost(x). Pass params: Blocks(cost, params)"
            if blocks.params is None
            else "it is called as cost(x, p), with all of a block's params in p"
        )
        raise TypeError(f"{where}: the cost takes {signature}, but {cure}.") from None
    if names[1:] == ["x"]:
        raise TypeError(f"{where}: the cost takes {signature}, but x comes first: cost(x, p).")
