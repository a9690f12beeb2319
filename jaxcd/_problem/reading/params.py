"""Reading a family's params as users hold them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcd._compat.inspection.operations import has_integer_arithmetic, operation_names
from jaxcd._compat.programs import Program, traced
from jaxcd._problem.penalty import Penalty
from jaxcd._problem.reading.numbers import as_numbers, first_where, is_number_list
from jaxcd._trees import PyTree, is_traced, row_of

_GUESSED_GOODS = (2, 3, 4, 24)  # beside the sizes that the params show


def as_params(params: PyTree, cost: Callable[..., Any], where: str) -> PyTree:
    """Read each column as an array.

    A leaf that does not hold numbers alone becomes None if the cost does not read it.
    """
    named, structure = jax.tree.flatten_with_path(params, is_leaf=_is_column)
    leaves = []
    flaws = dict[int, Exception]()
    for number, (path, leaf) in enumerate(named):
        try:
            leaves.append(_without_nan(f"params{jax.tree_util.keystr(path)}", leaf, where))
        except (TypeError, ValueError) as error:
            leaves.append(None)
            flaws[number] = error
    if flaws:
        _refuse_if_read(cost, structure, leaves, flaws)
    return jax.tree.unflatten(structure, leaves)


def with_tables_as_dicts(params: PyTree) -> PyTree:
    """Replace each table of pandas, polars, Arrow or xarray by a dict of its columns."""

    def columns(_: str, node: Any) -> Any:
        for attribute in ("data_vars", "column_names", "columns"):
            if hasattr(type(node), attribute):
                return {name: node[name] for name in getattr(node, attribute)}
        return node

    return map_columns(columns, params)


def columns_of(tree: PyTree) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=_is_column)


def map_columns(function: Callable[[str, Any], Any], tree: PyTree) -> PyTree:
    """Replace each column by `function(path, column)`."""
    return jax.tree.map_with_path(
        lambda path, leaf: function(jax.tree_util.keystr(path), leaf), tree, is_leaf=_is_column
    )


def _is_column(node: object) -> bool:
    """Return whether a node is read whole, though JAX would take it apart."""
    listed = type(node) is list and bool(node) and isinstance(node[0], str)
    return listed or _is_written_array(node) or isinstance(node, Penalty)


def try_trace(cost: Callable[..., Any], *args: PyTree) -> Program | None:
    """Return the cost's program, if it takes these arguments and returns a number."""
    try:
        program, _ = traced(cost, *args)
    except Exception:  # the user's code may raise anything
        return None
    return program if [a.shape for a in jax.tree.leaves(program.result)] == [()] else None


def with_safe_integers(params: PyTree, cost: Callable[..., Any], x: jax.ShapeDtypeStruct) -> PyTree:
    """If the cost does arithmetic on integers, all that it can take as floats become floats."""
    leaves, structure = jax.tree.flatten(params)
    whole = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.integer)]
    if not whole or (program := try_trace(cost, x, row_of(params))) is None:
        return params
    if has_integer_arithmetic(program.jaxpr):
        for number in whole:
            trial = [*leaves[:number], leaves[number].astype(x.dtype), *leaves[number + 1 :]]
            if try_trace(cost, x, row_of(jax.tree.unflatten(structure, trial))):
                leaves = trial
    return jax.tree.unflatten(structure, leaves)


def _without_nan(name: str, leaf: Any, where: str) -> Any:
    array = as_numbers(name, leaf)
    if not is_traced(array) and (row := first_where(np.isnan(array))) is not None:
        raise ValueError(f"{where}, block {row}: {name} is NaN. Replace or drop the missing value.")
    return array


def _refuse_if_read(
    cost: Callable[..., Any], structure: PyTreeDef, leaves: list[Any], flaws: dict[int, Exception]
) -> None:
    """A leaf is not read if the cost does the same with and without it.

    The shape of x is not known yet, so any is taken with which the cost works.
    """
    sound = [leaf for leaf in leaves if leaf is not None]
    sizes = dict.fromkeys([*(size for a in sound for size in a.shape[1:]), *_GUESSED_GOODS])
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))

    def length(shape: tuple[int, ...], left_out: Any) -> int | None:
        rows = [
            None if k in left_out else number if a is None else row_of(a)
            for k, a in enumerate(leaves)
        ]
        x = jax.ShapeDtypeStruct(shape, number.dtype)
        program = try_trace(cost, x, jax.tree.unflatten(structure, rows))
        return None if program is None else len(operation_names(program.jaxpr))

    for shape in [(), *((size,) for size in sizes)] if sound else []:
        if (whole := length(shape, ())) is not None:
            for leaf, error in flaws.items():
                if length(shape, {leaf}) != whole:
                    raise error
        if length(shape, flaws) is not None:
            return
    raise next(iter(flaws.values()))


def _is_written_array(node: object) -> bool:
    if type(node) is list and node and type(node[0]) in (list, tuple):
        return is_number_list(node[0])
    return type(node) in (list, tuple) and is_number_list(node)
