"""Evaluating one block's cost and its derivatives, on its limits too.

Users write x log x, powers, `maximum` and `where` guards, whose automatic derivative exactly on a
limit is NaN, or that of the wrong side. What counts there is the slope from inside. So a block
that is on a limit is differentiated a few floats further in.
"""

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._arrays import PyTree, epsilon, precisely, static, struct, tiny
from jaxcd._captured import Captured
from jaxcd._model.blocks import Blocks, cost_of, shares_its_cost
from jaxcd._model.cost import may_fail_on_limits
from jaxcd._model.separability import is_separable

Ends = tuple[Array, Array] | None  # a block's limits

_INWARD = 4  # in units of ε times the limit: enough to outlast a product or two in the cost
# From a limit of 0 the step is the least float to this power, so that its square is a float too.
_INWARD_EXPONENT = 0.45


@struct
class Family:
    """Consecutive blocks that share a cost."""

    params: PyTree
    function: Captured
    start: int = static()
    count: int = static()
    rough: bool = static()  # whether the cost needs care on a limit
    separable: bool = static()  # whether the cost is a sum of functions of one good each

    @precisely
    def cost(self, x: Array, ends: Ends, row: PyTree) -> Array:
        if ends is None or not self.rough:
            return self._plain(x, row)
        # The value is that on the limit, unless it is NaN. Its derivatives are those from inside.
        inside, exact = self._plain(_inward(x, ends), row), lax.stop_gradient(self._plain(x, row))
        held = lax.stop_gradient(inside)
        value = jnp.where(jnp.isnan(exact), held, exact)
        return value + jnp.where(jnp.isfinite(held), inside - held, 0)

    @precisely
    def gradient(self, x: Array, ends: Ends, row: PyTree) -> Array:
        if ends is None or not self.rough:
            return jax.grad(self._plain)(x, row)
        gradient = jax.grad(self._plain)(_inward(x, ends), row)
        return jnp.where((ends[0] == ends[1]) & jnp.isnan(gradient), 0, gradient)  # it cannot move

    @precisely
    def gradient_change(
        self, x: Array, direction: Array, ends: Ends, row: PyTree
    ) -> tuple[Array, Array]:
        return jax.jvp(lambda x: self.gradient(x, ends, row), (x,), (direction,))

    @precisely
    def hessian(self, x: Array, ends: Ends, row: PyTree) -> Array:
        return jax.jacfwd(self.gradient)(x, ends, row)

    def _plain(self, x: Array, row: PyTree) -> Array:
        args = () if self.params is None else (row,)
        return jnp.asarray(self.function(x, *args), x.dtype)


def _inward(x: Array, ends: tuple[Array, Array]) -> Array:
    """A block whose limits are equal has no inside, and is taken just above them."""
    here, (lower, upper) = lax.stop_gradient((x, ends))
    step = _INWARD * epsilon(x) * jnp.abs(here) + tiny(x) ** _INWARD_EXPONENT
    return x + jnp.where(here == lower, step, jnp.where(here == upper, -step, 0))


def family_of(params: PyTree, cost: Captured, start: int, count: int) -> Family:
    separable = is_separable(cost.code.program.jaxpr)
    return Family(params, cost, start, count, may_fail_on_limits(cost), separable)


def families_from(given: list[Blocks]) -> tuple[Family, ...]:
    """Neighbours with one cost become one family, which the same compiled code evaluates."""
    families, start = [], 0
    for members in _runs_of(given):
        params = jax.tree.map(lambda *rows: jnp.concatenate(rows), *(m.params for m in members))
        count, cost = sum(member.count for member in members), cost_of(members[0])
        families.append(family_of(params, cost, start, count))
        start += count
    return tuple(families)


def _runs_of(given: list[Blocks]) -> Iterable[list[Blocks]]:
    firsts = [0, *(k for k in range(1, len(given)) if not shares_its_cost(given[k], given[k - 1]))]
    return (given[a:b] for a, b in itertools.pairwise([*firsts, len(given)]))
