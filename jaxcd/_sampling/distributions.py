"""What a `sampling` argument means. The loops and the theory both ask here."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat.caches import jitted
from jaxcd._compat.inspection.stamps import stamp
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.problem import Problem, layout_of
from jaxcd._problem.reading.labels import Axes, Labelled, aligned
from jaxcd._problem.reading.numbers import first_where
from jaxcd._sampling.alias import alias_table
from jaxcd._sampling.draws import (
    Draws,
    EdgeDraws,
    NoDraws,
    OwnDraws,
    PairDraws,
    Stream,
    SubsetDraws,
    is_not_a_pair,
)
from jaxcd._sampling.graph import (
    Graph,
    check_covers,
    edge_weights,
    is_connected,
    with_nodes_as_blocks,
)
from jaxcd._sampling.matchings import CyclicDraws, ShuffledDraws
from jaxcd._sampling.sampler import Cyclic, Greedy, Sampler, Shuffled, Weighted
from jaxcd._trees import is_traced, static, struct, u32

Sampling = str | Graph | Sampler
_NAMES = ("lipschitz", "uniform")
_TRIAL_DRAWS = 256  # of a user's sampler, so that most mistakes raise before any run starts


@struct
class ByBlocks:
    """One block with probability ∝ its weight, and size - 1 others uniformly."""

    weights: Any  # None if all are equal
    size: int | None = static(default=None)  # None for a pair that is drawn as two indices

    def draws(self, problem: Problem) -> Draws:
        table = None if self.weights is None else alias_table(self.weights)
        if self.size is None:
            return PairDraws(table, problem.num_blocks)
        return SubsetDraws(table, problem.num_blocks, self.size)

    def is_valid(self) -> ArrayLike:
        return True if self.weights is None else _are_chances(self.weights)

    def rarest(self, blocks: int) -> ArrayLike:
        """Bound the least chance of a pair that can be drawn from below, within a factor of 2."""
        if self.weights is None:
            return 2 / (blocks * (blocks - 1))
        # Of any two blocks, one has at least the second least weight.
        others = self.weights.at[self.weights.argmin()].set(0)
        return _least_positive(others) / (self.weights.sum() * (blocks - 1))


class ByEdges(NamedTuple):
    """An edge with probability ∝ its weight."""

    edges: Any
    weights: Any
    connected: Any = True  # whether those with a positive weight join all the blocks

    @classmethod
    def of(cls, graph: Graph, flat: FlatProblem) -> "ByEdges":
        weights = edge_weights(graph, inverse_lipschitz(flat))
        return cls(graph.edges, weights, is_connected(graph, weights, flat.num_blocks))

    def draws(self, problem: Problem) -> Draws:
        return EdgeDraws(alias_table(self.weights), self.edges)

    def is_valid(self) -> ArrayLike:
        return _are_chances(self.weights) & self.connected

    def rarest(self, blocks: int) -> ArrayLike:
        return _least_positive(self.weights / self.weights.sum())


class BySampler(NamedTuple):
    """A user's own rule, of which nothing is known."""

    sampler: Sampler

    def draws(self, problem: Problem) -> OwnDraws:
        return OwnDraws(self.sampler, problem, stamp(one_draw, self.sampler, problem))

    def is_valid(self) -> ArrayLike:
        return True


class ByMatchings(NamedTuple):
    """Runs of steps that share no block."""

    sampler: Sampler

    def draws(self, problem: Problem) -> Draws:
        return (CyclicDraws if isinstance(self.sampler, Cyclic) else ShuffledDraws)(
            problem.num_blocks
        )

    def is_valid(self) -> ArrayLike:
        return True


class ByViolation(NamedTuple):
    """The pair that is furthest from optimal. It depends on x, and so has no draws."""

    sampler: Sampler

    def draws(self, problem: Problem) -> Draws:
        return NoDraws()

    def is_valid(self) -> ArrayLike:
        return True


Distribution = ByBlocks | ByEdges | BySampler | ByMatchings | ByViolation


def is_built_in(sampling: Sampling, *kinds: type[Sampler]) -> bool:
    """Return whether it is of one of these kinds, and no subclass has given it another `draw`."""
    return any(isinstance(sampling, kind) and type(sampling).draw is kind.draw for kind in kinds)


def has_own_draw(sampling: Sampling) -> bool:
    built_in = is_built_in(sampling, Cyclic, Greedy, Shuffled, Weighted)
    return isinstance(sampling, Sampler) and not built_in


def one_draw(sampler: Sampler, problem: Problem) -> Any:
    return sampler.draw(problem, jax.random.key(0), jnp.asarray(0, u32))


def distribution_of(sampling: Sampling, flat: FlatProblem) -> Distribution:
    if isinstance(sampling, Graph):
        return ByEdges.of(sampling, flat)
    if isinstance(sampling, Weighted) and is_built_in(sampling, Weighted):
        return ByBlocks(sampling.weights)
    if isinstance(sampling, Sampler):
        if is_built_in(sampling, Cyclic, Shuffled):
            return ByMatchings(sampling)
        return ByViolation(sampling) if is_built_in(sampling, Greedy) else BySampler(sampling)
    return ByBlocks(None) if sampling == "uniform" else subsets(flat, None)


def subsets(flat: FlatProblem, size: int | None) -> ByBlocks:
    """Return the theorems' distribution: a set's chance is proportional to its sum of 1/L_i."""
    return ByBlocks(None if flat.lipschitz is None else inverse_lipschitz(flat), size)


def inverse_lipschitz(flat: FlatProblem) -> Array:
    """Return w_i = c_i² / L_i up to a factor; equal for all where that is unknown or infinite."""
    ones = jnp.ones(flat.num_blocks, flat.dtype)
    c = flat.constraint.weight
    if flat.lipschitz is None:
        return ones
    weights = flat.lipschitz.min() / flat.lipschitz
    if c is not None:
        weights *= (c / jnp.abs(c).max()) ** 2
    return jnp.where(weights.sum() > 0, weights, ones)


def check_kind(sampling: object) -> None:
    if not (sampling in _NAMES if isinstance(sampling, str) else isinstance(sampling, Sampling)):
        raise ValueError(
            f"sampling must be 'lipschitz', 'uniform', a Graph or a Sampler, got {sampling!r:.80}."
        )


def in_order_of_blocks(sampling: Any, axes: Axes) -> Any:
    """Return the sampling with any labelled weights or nodes aligned with a problem's blocks."""
    if not isinstance(sampling, Graph | Weighted) or sampling._labels is None:
        return sampling
    if isinstance(sampling, Graph):
        return with_nodes_as_blocks(sampling, axes.all_blocks)
    made = copy.copy(sampling)
    del made._labels
    weights = Labelled(sampling.weights, sampling._labels.blocks)
    made.weights = aligned(weights, "weights", axes.all_blocks)
    return made


def check_fit(sampling: Sampling, problem: Problem) -> None:
    check_kind(sampling)
    if isinstance(sampling, Graph):
        check_covers(sampling, layout_of(problem))
    if isinstance(sampling, Sampler):
        sampling.check(problem)
        if has_own_draw(sampling):
            _try_out(BySampler(sampling).draws(problem))


def _try_out(draws: OwnDraws) -> None:
    pair = _first_pairs(draws)
    if is_traced(pair):
        return
    i, j = map(np.asarray, pair)
    count = draws.problem.num_blocks
    if (step := first_where(is_not_a_pair(i, j, count))) is not None:
        raise ValueError(
            f"{type(draws.sampler).__name__}.draw gave ({i[step]}, {j[step]}) at step {step} of a "
            f"trial, but a pair must be two different blocks in the range 0 to {count - 1}."
        )


@jitted
def _first_pairs(draws: OwnDraws) -> tuple[Array, ...]:
    return draws.as_given(Stream.of(jax.random.key(0)), jnp.arange(1, _TRIAL_DRAWS + 1, dtype=u32))


def _least_positive(numbers: Array) -> Array:
    return jnp.where(numbers > 0, numbers, jnp.inf).min()


def _are_chances(weights: Array) -> Array:
    return (weights.min() >= 0) & (weights.max() > 0) & jnp.isfinite(weights.max())
