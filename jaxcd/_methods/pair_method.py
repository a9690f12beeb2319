"""Pair methods with an update of the user's own."""

import abc
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import PyTree, struct
from jaxcd._methods.block_method import BlockMethod
from jaxcd._methods.block_rule import BlockRule, DrawnBlocks
from jaxcd._methods.traits import Traits
from jaxcd._model.blocks import has_limits
from jaxcd._model.flat import FlatProblem
from jaxcd._model.layout import families_of
from jaxcd._model.problem import Problem
from jaxcd._sampling.graph import Graph
from jaxcd._sampling.laws import Law, check_fit, law_of


class PairMethod(BlockMethod):
    """Subclass this, with `update`, for a pair method that runs as fast as `Pairwise`.

    Give it a field `sampling` to choose its pairs, with any value that `Pairwise` takes. Without
    one, pairs are drawn as `Pairwise()` draws them.

    >>> import jax, jaxcd
    >>> class HalfStep(jaxcd.PairMethod):
    ...     sampling = "uniform"
    ...     def update(self, blocks, x):
    ...         (i, j), (x_i, x_j) = blocks, x
    ...         d = 0.5 * (i.gradient(x_i) - j.gradient(x_j)) / (i.lipschitz + j.lipschitz)
    ...         return x_i - d, x_j + d
    >>> trace = jaxcd.run(jaxcd.datasets.ieee300(), jax.random.key(0), 500, method=HalfStep())
    >>> bool(trace.values[-1] < trace.values[0])
    True
    """

    @abc.abstractmethod
    def update(self, blocks: tuple[Any, Any], x: tuple[Array, Array]) -> tuple[Array, Array]:
        """The new values of two blocks, which must keep the total and the limits.

        A block has `value(x)`, `gradient(x)`, `index`, `lipschitz`, `weight`, `lower` and
        `upper`. The last four are None where the problem does not give them.
        """

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_fit(self._sampling(), problem)

    def _traits(self, problem: Problem) -> Traits:
        sampling = self._sampling()
        advice = "A pair method can stop at a kink in a cost: use solve(problem) with no method."
        if isinstance(sampling, Graph) and any(
            has_limits(f) for _, f in families_of(problem.blocks)
        ):
            advice = "On a graph, a block at its limit may be cutting the others apart: add edges."
        return replace(super()._traits(problem), if_stalled=advice)

    def _sampling(self) -> Any:
        # A default on this class would become the default of every subclass's dataclass field.
        sampling = getattr(self, "sampling", None)
        return "lipschitz" if sampling is None else sampling

    def _scheme(self, flat: FlatProblem) -> tuple[Law, BlockRule]:
        return law_of(self._sampling(), flat), _OwnUpdate(self)


@struct
class _OwnUpdate(BlockRule):
    method: PairMethod

    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: PyTree) -> Any:
        new = self.method.update((blocks[0], blocks[1]), (rows[0], rows[1]))
        shapes = [jnp.shape(part) for part in new] if hasattr(new, "__len__") else new
        if shapes != [rows[0].shape] * 2:
            raise TypeError(
                f"{type(self.method).__name__}.update must return the two blocks' new x, each of "
                f"shape {rows[0].shape}; got {shapes}."
            )
        return tuple(jnp.asarray(part, rows[0].dtype) for part in new), shared
