"""Evaluating one block's cost and its derivatives, on its limits too.

Users write x log x, powers, `maximum` and `where` guards, whose automatic derivative exactly on a
limit is NaN, or that of the wrong side. What counts there is the slope from inside. So a block
that is on a limit, or within a few floats of it, is differentiated a few floats further in.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxcd._arrays.floats import HasDtype, tiny
from jaxcd._arrays.indexing import take_tree
from jaxcd._compat.inspection.captured import Captured, capture
from jaxcd._compat.inspection.clipped_powers import may_have_clipped_powers, with_guarded_powers
from jaxcd._compat.inspection.operations import (
    has_nonsmooth_operations,
    is_smooth_everywhere,
    operation_names,
)
from jaxcd._compat.inspection.separability import is_separable
from jaxcd._compat.settings import with_highest_precision
from jaxcd._model.limits import Limits
from jaxcd._trees import PyTree, static, struct

Ends = tuple[Array, Array] | None  # a block's limits

# Up to this many costs, evaluating all of them in vector registers beats branching.
FEW_FAMILIES = 4
_READY_MADE: dict[int, "ReadyMade"] = {}  # by id, since a user's cost need not be hashable


@struct
class Family:
    """Blocks that share a cost."""

    params: PyTree
    function: Captured
    spans: tuple[range, ...] = static()  # of the blocks' indices
    singular: bool = static()  # whether the cost's derivative may fail on a limit
    separable: bool = static()  # whether the cost is a sum of functions of one good each

    @property
    def count(self) -> int:
        return sum(map(len, self.spans))

    @property
    def members(self) -> np.ndarray:
        return np.concatenate([np.arange(span.start, span.stop) for span in self.spans])

    def own(self, rows: PyTree) -> PyTree:
        """Return the family's part of arrays that hold all blocks."""
        first = self.spans[0].start
        end = self.spans[-1].stop
        if end - first == self.count:
            return jax.tree.map(lambda array: array[first:end], rows)
        return take_tree(rows, self.members)

    @with_highest_precision
    def cost(self, x: Array, ends: Ends, row: PyTree) -> Array:
        if ends is None or not self.singular:
            return self._plain(x, row)
        # The value is that on the limit, unless it is NaN. Its derivatives are those from inside.
        inside = self._plain(self._inside(x, ends), row)
        exact = lax.stop_gradient(self._plain(x, row))
        held = lax.stop_gradient(inside)
        value = jnp.where(jnp.isnan(exact), held, exact)
        return value + jnp.where(jnp.isfinite(held), inside - held, 0)

    @with_highest_precision
    def gradient(self, x: Array, ends: Ends, row: PyTree) -> Array:
        if ends is None or not self.singular:
            return self._slope(x, row)
        gradient = self._slope(self._inside(x, ends), row)
        return jnp.where((ends[0] == ends[1]) & jnp.isnan(gradient), 0, gradient)  # it cannot move

    @with_highest_precision
    def gradient_change(
        self, x: Array, direction: Array, ends: Ends, row: PyTree
    ) -> tuple[Array, Array]:
        return jax.jvp(lambda x: self.gradient(x, ends, row), (x,), (direction,))

    @with_highest_precision
    def hessian(self, x: Array, ends: Ends, row: PyTree) -> Array:
        return jax.jacfwd(self.gradient)(x, ends, row)

    def _slope(self, x: Array, row: PyTree) -> Array:
        try:
            return jax.grad(self._plain)(x, row)
        except ValueError as error:
            if "while" not in operation_names(self.function.jaxpr):
                raise
            raise ValueError(
                f"The cost of block {self.spans[0].start} has a while_loop, which jax.grad cannot "
                "pass. Write it with lax.scan or a fori_loop of fixed length, or give it a "
                "derivative with jax.custom_jvp."
            ) from error

    def _inside(self, x: Array, ends: tuple[Array, Array]) -> Array:
        return Limits.between(*ends).inside(x, resolution(x, self.singular))

    def _plain(self, x: Array, row: PyTree) -> Array:
        args = () if self.params is None else (row,)
        if may_have_clipped_powers(self.function.jaxpr):
            return jnp.asarray(with_guarded_powers(self.function, x, *args), x.dtype)
        return jnp.asarray(self.function(x, *args), x.dtype)


def resolution(x: HasDtype, singular: bool) -> float:
    """Return the least x that is told from a limit of 0.

    Automatic derivatives of a cost such as x log x divide by x², which must then be a float too.
    """
    return tiny(x) ** (0.45 if singular else 0.9)


def family_of(params: PyTree, cost: Captured, spans: tuple[range, ...]) -> Family:
    separable = is_separable(cost.jaxpr)
    return Family(params, cost, spans, may_fail_on_limits(cost), separable)


def in_block_order(families: tuple[Family, ...], rows: PyTree) -> PyTree:
    """Return arrays that list the blocks family by family, as arrays that list them by index."""
    if all(len(family.spans) == 1 for family in families):
        return rows
    order = np.argsort(np.concatenate([family.members for family in families]))
    return rows if (np.diff(order) == 1).all() else take_tree(rows, order)


@dataclasses.dataclass(frozen=True)
class ReadyMade:
    """What a cost of jaxcd's own says of itself.

    It reads only its arguments, and its slopes are right on its limits.
    """

    # For the cost x log(x / p), this gives p from the params: see `derivatives/zero_priors.py`.
    prior_of: Callable[[PyTree], Array] | None = None


def ready_made(cost: Callable[..., Any], **facts: Any) -> Callable[..., Any]:
    _READY_MADE[id(cost)] = ReadyMade(**facts)
    return cost


def capture_cost(cost: Callable[..., Any], *args: PyTree) -> Captured:
    known = _READY_MADE.get(id(cost))
    if not known or not jax.sharding.get_abstract_mesh().empty:
        return capture(cost, *args, is_cost=True, ready_made=known)
    leaves, structure = jax.tree.flatten(args)
    return _capture_once(cost, structure, tuple(leaves), jax.config.jax_enable_x64)


@functools.lru_cache(maxsize=256)
def _capture_once(cost: Callable[..., Any], structure: PyTreeDef, leaves: Any, _: bool) -> Captured:
    args = jax.tree.unflatten(structure, leaves)
    return capture(cost, *args, is_cost=True, ready_made=_READY_MADE[id(cost)])


def may_fail_on_limits(cost: Captured) -> bool:
    """Return whether a limit may sit on a kink, a guard or the edge of the cost's domain."""
    if cost.code.ready_made:
        return False
    return not is_smooth_everywhere(cost.jaxpr)


def may_have_kinks(cost: Captured) -> bool:
    return has_nonsmooth_operations(cost.jaxpr) and not cost.code.ready_made
