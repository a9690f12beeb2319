"""Trying a cost on an abstract block, to explain the usual mistakes before anything compiles."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from jaxcd._captured import NOT_JAX, USE_JAX
from jaxcd._model.blocks import Blocks


def check_cost(blocks: Blocks, x: jax.ShapeDtypeStruct, where: str) -> None:
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), blocks.params)
    args = (x,) if blocks.params is None else (x, row)
    _check_signature(blocks, args, where)
    try:
        result = jax.eval_shape(lambda *args: blocks.cost(*args), *args)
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
    shape = getattr(result, "shape", None)
    if shape is None or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(f"{where}: the cost must return one real number, got {result!r:.80}.")
    if shape != ():
        raise ValueError(
            f"{where}: the cost must return a scalar, but it returned shape {shape} for a block "
            f"of shape {x.shape}. Sum over the goods of a block, and pass values that differ "
            "from block to block as params."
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
