"""The samplers that users see."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat.settings import with_standard_settings
from jaxcd._problem.problem import Problem
from jaxcd._problem.reading.labels import Labels, axes_of
from jaxcd._problem.reading.numbers import as_numbers, check_nonnegative
from jaxcd._sampling.draws import Draws
from jaxcd._sampling.matchings import CyclicDraws, ShuffledDraws
from jaxcd._trees import AttributeTree, is_traced, u32


class Sampler(AttributeTree):
    """Subclass this, with `draw`, to choose pairs in a way of your own.

    Like a `Method`, a subclass becomes a pytree: attributes that hold arrays are traced, and the
    others must be hashable.

    Examples:
        >>> import jax, jaxcd
        >>> class AroundTheRing(jaxcd.samplers.Sampler):
        ...     def draw(self, problem, key, step):
        ...         return step % problem.num_blocks, (step + 1) % problem.num_blocks
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 2, 3]), total=1)
        >>> method = jaxcd.Pairwise(AroundTheRing())
        >>> jaxcd.sample_pairs(problem, jax.random.key(0), 4, method=method).tolist()
        [[0, 1], [1, 2], [2, 0], [0, 1]]
    """

    @abc.abstractmethod
    def draw(self, problem: Problem, key: Array, step: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return the indices of two different blocks.

        `key` is a JAX key of this step's own. `step` is the number of steps already taken, as a
        uint32. Many steps are drawn at once under `vmap`, so the pair cannot depend on x.
        """

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the sampler does not fit the problem, whose numbers may be traced."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Weighted(Sampler):
    """Pairs with p_ij ∝ w_i + w_j. Fang, Xu and Ying's choice is w_i = 1 / L_i.

    Args:
        weights: A number w_i ≥ 0 for each block, in tree order or by label. They may be traced,
            so `vmap` can sweep over them.

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 2, 3]), total=1)
        >>> star = jaxcd.Pairwise(jaxcd.samplers.Weighted([0, 0, 1]))
        >>> jaxcd.sample_pairs(problem, jax.random.key(0), 4, method=star)[:, 0].tolist()
        [2, 2, 2, 2]
    """

    weights: Array
    _labels: Labels | None = None

    @with_standard_settings
    def __init__(self, weights: Any) -> None:
        if axes := axes_of(weights):
            self._labels = Labels(axes[:1])
        weights = as_numbers("weights", weights)
        if weights.ndim != 1:
            raise ValueError(f"weights must have a number a block, got shape {weights.shape}.")
        check_nonnegative("weights", weights)
        if not is_traced(weights) and not np.any(weights):
            raise ValueError("weights are all 0, so no pair can be drawn.")
        self.weights = jnp.asarray(weights, float)

    def draw(self, problem: Problem, key: Array, step: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return one pair, in O(N). The drivers draw such pairs from a table, in O(1)."""
        first_key, second_key = jax.random.split(key)
        i = jax.random.choice(first_key, len(self.weights), p=self.weights / self.weights.sum())
        j = jax.random.randint(second_key, (), 0, len(self.weights) - 1, i.dtype)
        return i, jnp.where(j >= i, j + 1, j)

    def check(self, problem: Problem) -> None:
        if self.weights.shape != (problem.num_blocks,):
            raise ValueError(
                f"weights has shape {self.weights.shape}, but there are {problem.num_blocks} "
                "blocks: give one weight a block."
            )


class Shuffled(Sampler):
    """A new random matching of all the blocks for each ⌊N/2⌋ steps. With N odd, one block rests.

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 2, 3, 4]), total=1)
        >>> method = jaxcd.Pairwise(jaxcd.samplers.Shuffled())
        >>> pairs = jaxcd.sample_pairs(problem, jax.random.key(0), 2, method=method)
        >>> sorted(pairs.ravel().tolist())
        [0, 1, 2, 3]
    """

    def draw(self, problem: Problem, key: Array, step: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return that step's pair in the run whose key this is.

        It is not a key of the step's own.
        """
        return _pair_of(ShuffledDraws(problem.num_blocks), key, step)


class Cyclic(Sampler):
    """The rounds of a round-robin tournament, in order: each pair once in N (N - 1) / 2 steps.

    A round is a matching of ⌊N/2⌋ steps. With N odd, the blocks rest in turn.

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1, 2, 3, 4]), total=1)
        >>> method = jaxcd.Pairwise(jaxcd.samplers.Cyclic())
        >>> jaxcd.sample_pairs(problem, jax.random.key(0), 6, method=method).tolist()
        [[0, 3], [1, 2], [1, 3], [2, 0], [2, 3], [0, 1]]
    """

    def draw(self, problem: Problem, key: Array, step: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return that step's pair. The key is ignored."""
        return _pair_of(CyclicDraws(problem.num_blocks), key, step)


class Greedy(Sampler):
    """The pair that most violates the optimality conditions, among those that can move.

    Of the blocks that their limits let give up some of the total it takes the one with the highest
    marginal cost, and of those that can take some the lowest. With several goods it does so for
    the good where those two differ most. A step takes O(n log N).

    Examples:
        >>> import jax, jaxcd
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([2, 1, 5]), total=3)
        >>> method = jaxcd.Pairwise(jaxcd.samplers.Greedy())
        >>> jaxcd.sample_pairs(problem, jax.random.key(0), 1, method=method).tolist()
        [[2, 1]]
    """

    def draw(self, problem: Problem, key: Array, step: Array) -> tuple[ArrayLike, ArrayLike]:
        """Raise, because a greedy pair depends on x. `sample_pairs` lists those of a run."""
        raise TypeError("A greedy pair depends on x, so it cannot be drawn. Use sample_pairs.")


def _pair_of(draws: Draws, key: Array, step: Array) -> tuple[ArrayLike, ArrayLike]:
    i, j = draws.draw(draws.stream(key), jnp.asarray(step, u32) + u32(1))
    return i, j
