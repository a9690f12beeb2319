"""Probabilities that make the pair method converge faster.

The least eigenvalue of the expected step is concave in the probabilities, but not smooth. So Adam
climbs a soft minimum of the eigenvalues, which is sharpened as it goes.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.settings import with_standard_settings
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._problem.reading.numbers import as_count
from jaxcd._sampling.graph import Graph
from jaxcd._sampling.laws import ByBlocks, ByEdges, in_order_of_blocks
from jaxcd._sampling.sampler import Weighted
from jaxcd.theory._guarantees import beyond_the_theorems, has_positive_lipschitz
from jaxcd.theory._local import local_model
from jaxcd.theory._network import incidence, pair_chances, scaled_lipschitz, shares_of, slow_modes
from jaxcd.theory._rate import PairSteps, arrival_chances, rate_of

_MODES = 24  # of a graph: enough for the clusters of eigenvalues that tuning makes
# The rate is up to twice an eigenvalue of the step. A held block may need several draws to arrive,
# so unless it is drawn some times more often than that, runs take very long to show the rate.
_ARRIVAL_MARGIN = 8
# These are eigenvalues, and the gradient in the shares of any weighted sum of them.
_Spectrum = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


@with_standard_settings
def tune_graph(problem: Problem, graph: Graph, *, steps: int = 300) -> Graph:
    """Return the same edges, with probabilities that raise γ.

    The result is never worse than `graph`.

    Each of the `steps` solves an eigenproblem.

    Examples:
        >>> import jaxcd
        >>> problem, graph = jaxcd.datasets.ieee300(), jaxcd.datasets.ieee300_graph()
        >>> tuned = jaxcd.theory.tune_graph(problem, graph)
        >>> gamma = lambda g: jaxcd.theory.analyze(problem, method=jaxcd.Pairwise(g)).gamma
        >>> gamma(tuned) > 2 * gamma(graph)
        True
    """
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}.")
    Pairwise(graph).check(problem)
    graph = in_order_of_blocks(graph, problem)
    steps, flat = as_count("steps", steps, least=1), flat_of(problem)
    if obstacle := beyond_the_theorems(flat):
        raise ValueError(f"There is no gamma to tune: {obstacle}.")
    if not (has_positive_lipschitz(flat) and flat.total.coefficients.all()):
        raise ValueError("gamma needs a positive lipschitz and a nonzero weight for every block.")
    lipschitz, edges = scaled_lipschitz(flat), np.asarray(graph.edges)
    moves, usable = incidence(edges, lipschitz), edges[:, 0] != edges[:, 1]

    def spectrum(shares: np.ndarray) -> _Spectrum:
        values, squares = slow_modes(moves, shares, lipschitz, _MODES)
        return values, squares.__matmul__

    given = shares_of(ByEdges.of(graph, flat), flat.num_blocks)
    return Graph(edges, _climb(spectrum, usable / usable.sum(), given, steps))


@with_standard_settings
def tune_sampling(problem: Problem, *, steps: int = 200) -> Weighted:
    """Return weights for `Pairwise` that raise its `asymptotic_rate`, to no less than FXY's.

    The weights come from the curvature at the optimum, so this solves the problem first. It shows
    what sampling could gain, and is no way to solve faster. It has the limits of `asymptotic_rate`,
    and each of its `steps` solves an eigenproblem of order N n.

    Examples:
        >>> import jaxcd
        >>> loose = jaxcd.Blocks(lambda x, a: a * x**2, [0.01, 1, 1, 1, 0.01], lipschitz=2)
        >>> problem, rate = jaxcd.Problem(loose, total=1), jaxcd.theory.asymptotic_rate
        >>> tuned = jaxcd.Pairwise(jaxcd.theory.tune_sampling(problem))
        >>> rate(problem, tuned) > 1.5 * rate(problem)
        True
    """
    steps = as_count("steps", steps, least=1)
    model, fxy = local_model(problem, Pairwise())
    least, pairs, count = rate_of(model, fxy), PairSteps(model), len(model.free)
    held, goods = np.nonzero(model.arriving)
    partners = (model.weight != 0) & (model.free.T[goods] | (model.weight[held] == 0)[:, None])
    partners[range(len(held)), held] = False

    def spectrum(shares: np.ndarray) -> _Spectrum:
        law = ByBlocks(shares)
        values, modes = pairs.modes(pair_chances(law, count))
        arrivals = arrival_chances(model, law)[held, goods] / _ARRIVAL_MARGIN

        def gains(emphasis: np.ndarray) -> np.ndarray:
            of_modes, of_held = np.split(emphasis, [len(values)])
            own = np.bincount(held, of_held * partners.sum(1), count) + of_held @ partners
            return (pairs.gains(modes, of_modes).sum(1) + own / _ARRIVAL_MARGIN) / (count - 1)

        return np.append(values, arrivals), gains

    start = shares_of(fxy, count)
    tuned = _climb(spectrum, (start + 1 / count) / 2, start, steps)
    with contextlib.suppress(ValueError):  # A held block may still be drawn too rarely.
        if rate_of(model, ByBlocks(tuned)) > least:
            return Weighted(tuned)
    return Weighted(start)


def _climb(
    spectrum: Callable[[np.ndarray], _Spectrum], start: np.ndarray, best: np.ndarray, steps: int
) -> np.ndarray:
    """Return the shares with the largest least value, among `best` and those met from `start`."""
    import optax

    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps, alpha=0.02), b1=0.7, b2=0.95)
    update, logits = jax.jit(optimizer.update), np.zeros(len(start))
    state, highest = optimizer.init(jnp.asarray(logits)), spectrum(best)[0].min()
    for sharpness in np.geomspace(3, 200, steps):
        shares = start * np.exp(logits - logits.max())
        values, gains = spectrum(shares := shares / shares.sum())
        if values.min() > highest:
            best, highest = shares, values.min()
        emphasis = np.exp(-sharpness * (values / values.min() - 1))
        gain = gains(emphasis) / (values @ emphasis)  # It is that of the soft minimum's logarithm.
        change, state = update(jnp.asarray(len(shares) * shares * (1 - gain)), state)
        logits = logits + np.asarray(change, float)
    return best
