"""The protocol through which the loop drives a method that touches a few blocks a step."""

import abc
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxcd._arrays.indexing import put_rows, take_rows
from jaxcd._model.flat import FlatProblem
from jaxcd._model.table import Block
from jaxcd._sampling.distributions import Distribution
from jaxcd._sampling.draws import Drawn
from jaxcd._sampling.ticks import Tick
from jaxcd._trees import PyTree

DrawnBlocks = tuple[Block, ...]  # the two blocks of a pair, or one stack of blocks
Updated = tuple[tuple[PyTree, ...], PyTree]  # the new rows of the drawn blocks, and the shared part


class BlockRule(abc.ABC):
    """What a step does to the blocks that it has drawn. A rule is a pytree.

    A run's state is `rows`, a pytree of arrays with a row a block, and `shared`, a pytree of
    small arrays. The loop owns the arrays: it reads the drawn rows, calls `update` and writes back.
    If `shared` has a field `edges`, those arrays have a row for each edge of the graph, and
    `update` gets only the drawn one.
    """

    @property
    def is_local(self) -> bool:
        """Whether the shared part really is small."""
        return True

    @property
    def asks_for(self) -> tuple[str, ...]:
        """The fields of its step's `Tick` that `update` needs."""
        return ()

    def at(self, tick: Tick | None) -> "BlockRule":
        """Return the rule for the step that has this tick."""
        return self

    def choose(self, flat: FlatProblem, shared: PyTree, drawn: Drawn) -> Drawn:
        """Return the blocks of the next step: those that were drawn, unless the state decides."""
        return drawn

    def begin(self, flat: FlatProblem, x: Array) -> tuple[PyTree, PyTree]:
        """Return the rows and the shared part at a feasible x."""
        return x, ()

    @abc.abstractmethod
    def update(self, blocks: DrawnBlocks, rows: tuple[PyTree, ...], shared: PyTree) -> Updated:
        """Return new rows for the drawn blocks, and the new shared part."""

    def iterate(self, rows: PyTree, shared: PyTree) -> Array:
        """Return x."""
        return rows

    def memory(self, rows: PyTree, shared: PyTree) -> PyTree:
        """Return the `Memory` that the user's code may see, or None."""
        return None

    def levels(self, shared: PyTree) -> Array | None:
        """Return the values of the constraints, if any is an inequality."""
        return None

    def repeats(self, shared: PyTree) -> Array | None:
        """Return the work beyond one evaluation a step, or None if there never is any."""
        return None

    def lyapunov_term(
        self, flat: FlatProblem, rows: PyTree, shared: PyTree, optimum: Array
    ) -> ArrayLike:
        """Return what the method's Lyapunov function adds to f(x) - f*, if f itself may rise."""
        return 0

    def period(self, flat: FlatProblem) -> int | None:
        """Return the steps between calls of `refresh`, enough to hide its O(N) cost.

        None for never.
        """
        return None

    def refresh(self, flat: FlatProblem, rows: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        """Do the upkeep that touches every block."""
        return rows, shared


def has_edges(shared: Any) -> bool:
    return getattr(shared, "edges", None) is not None


def at_edge(shared: Any, edge: Any) -> PyTree:
    """Return the shared part as a step on this edge sees it."""
    if not has_edges(shared):
        return shared
    return shared._replace(edges=take_rows(shared.edges, (edge,))[0])


def with_edge(shared: Any, edge: Any, new: Any) -> PyTree:
    """Return the whole shared part, after a step on this edge that gave `new`."""
    if not has_edges(shared):
        return new
    return new._replace(edges=put_rows(shared.edges, (edge,), (new.edges,)))


class BlockSteps(NamedTuple):
    """A block method, as how it draws its blocks and what it does to them."""

    distribution: Distribution
    rule: BlockRule
