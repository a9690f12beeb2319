"""Probabilities that make the pair method converge faster.

γ and the asymptotic rate are least eigenvalues of operators that are linear in the probabilities.
So they are concave, but need not be smooth. Adam climbs a soft minimum, which is sharpened as it
goes: of the slowest modes for γ, and of the rate and the chances that held blocks arrive for r.
"""

import contextlib
from collections.abc import Callable
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.settings import with_standard_settings
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem, flat_of, labels_of, layout_of
from jaxcd._problem.reading.labels import Axes
from jaxcd._problem.reading.numbers import as_count
from jaxcd._sampling.distributions import ByBlocks, ByEdges, in_order_of_blocks
from jaxcd._sampling.graph import Graph
from jaxcd._sampling.network.connectivity import shares_of
from jaxcd._sampling.network.modes import incidence, slow_modes
from jaxcd._sampling.sampler import Weighted
from jaxcd._studies.collecting import progress_bar
from jaxcd.theory._guarantees import beyond_the_theorems, has_positive_lipschitz
from jaxcd.theory._local import local_model
from jaxcd.theory._network import pair_chances, scaled_lipschitz
from jaxcd.theory._rate import PairSteps, arrival_chances, rate_of

_MODES = 24  # of a graph: enough for the clusters of eigenvalues that tuning makes
# A held block may need several draws to arrive. Unless it is drawn this many times more often than
# the rate, runs take very long to show that rate.
_ARRIVAL_MARGIN = 4
_GRADIENT_ACCURACY = 1e-3  # of the rate's eigenvector, which only gives Adam a direction
# Some eigenvalues, and the gradient in the shares of any weighted sum of them.
_Spectrum = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


@with_standard_settings
def tune_graph(
    problem: Problem, graph: Graph, *, steps: int = 300, progress: bool = False
) -> Graph:
    """Return the same edges, with probabilities that raise γ, and so the proven bounds.

    γ is never below that of `graph`. It depends on the L_i alone, so the true rate may fall. To
    raise that, use `tune_sampling(problem, graph)`.

    Args:
        steps: Each one solves an eigenproblem, or on a large graph improves the last solution.
        progress: Show a progress bar.

    Examples:
        >>> import jaxcd
        >>> problem, graph = jaxcd.datasets.ieee300(), jaxcd.datasets.ieee300_graph()
        >>> tuned = jaxcd.theory.tune_graph(problem, graph)
        >>> gamma = lambda g: jaxcd.theory.analyze(problem, method=jaxcd.Pairwise(g)).gamma
        >>> gamma(tuned) > 2 * gamma(graph)
        True
    """
    _method_on(graph).check(problem)
    graph = in_order_of_blocks(graph, Axes(labels_of(problem), layout_of(problem)))
    steps = as_count("steps", steps, least=1)
    flat = flat_of(problem)
    if obstacle := beyond_the_theorems(flat):
        raise ValueError(f"There is no gamma to tune: {obstacle}.")
    if not (has_positive_lipschitz(flat) and flat.total.coefficients.all()):
        raise ValueError("gamma needs a positive lipschitz and a nonzero weight for every block.")
    lipschitz = scaled_lipschitz(flat)
    edges = np.asarray(graph.edges)
    moves = incidence(edges, lipschitz)
    modes = None

    def spectrum(shares: np.ndarray) -> _Spectrum:
        nonlocal modes
        modes = slow_modes(moves, shares, lipschitz, _MODES, near=modes)
        return modes.values, modes.by_edge.__matmul__

    def gamma(shares: np.ndarray) -> float:
        return slow_modes(moves, shares, lipschitz).values[0]

    given = shares_of(ByEdges.of(graph, flat), flat.num_blocks)
    tuned = _climb(spectrum, _even_shares(edges), steps, progress)
    return Graph(edges, max(given, tuned, key=gamma))


@overload
def tune_sampling(
    problem: Problem, graph: None = None, *, steps: int = ..., progress: bool = ...
) -> Weighted: ...
@overload
def tune_sampling(
    problem: Problem, graph: Graph, *, steps: int = ..., progress: bool = ...
) -> Graph: ...
@with_standard_settings
def tune_sampling(
    problem: Problem, graph: Graph | None = None, *, steps: int = 200, progress: bool = False
) -> Weighted | Graph:
    """Return a sampling for `Pairwise` that raises its `asymptotic_rate`.

    It comes from the curvature at the optimum, so this solves the problem first. It shows what
    sampling could gain, and is no way to solve faster. It has the limits of `asymptotic_rate`.

    Args:
        graph: Without one, the result is `Weighted` pairs, whose rate is no less than that of
            FXY's. With one, it is a `Graph` of the same edges, whose rate is no less than its own.
        steps: Each one solves an eigenproblem of order N n.
        progress: Show a progress bar.

    Examples:
        >>> import jaxcd
        >>> loose = jaxcd.Blocks(lambda x, a: a * x**2, [0.01, 1, 1, 1, 0.01], lipschitz=2)
        >>> problem, rate = jaxcd.Problem(loose, total=1), jaxcd.theory.asymptotic_rate
        >>> tuned = jaxcd.Pairwise(jaxcd.theory.tune_sampling(problem))
        >>> rate(problem, tuned) > 1.5 * rate(problem)
        True
    """
    steps = as_count("steps", steps, least=1)
    model, given = local_model(problem, Pairwise() if graph is None else _method_on(graph))
    least = rate_of(model, given)
    pairs = PairSteps(model)
    count = len(model.free)
    held, goods = np.nonzero(model.arriving)
    partners = (model.weight != 0) & (model.free.T[goods] | (model.weight[held] == 0)[:, None])
    partners[range(len(held)), held] = False
    best = shares_of(given, count)
    edges = None
    if isinstance(given, ByEdges):
        edges = np.asarray(given.edges, int)

    def distribution_of(shares: np.ndarray) -> ByBlocks | ByEdges:
        return ByBlocks(shares) if edges is None else ByEdges(edges, shares)

    def spectrum(shares: np.ndarray) -> _Spectrum:
        moment = pairs.slowest_moment(
            pair_chances(distribution_of(shares), count), _GRADIENT_ACCURACY
        )
        arrivals = arrival_chances(model, distribution_of(shares))[held, goods] / _ARRIVAL_MARGIN

        def gains(emphasis: np.ndarray) -> np.ndarray:
            of_rate = emphasis[0]
            of_held = emphasis[1:]
            arriving = np.zeros((count, count))
            np.add.at(arriving, held, of_held[:, None] * partners / _ARRIVAL_MARGIN)
            by_pair = of_rate * pairs.gains(moment) + arriving + arriving.T
            return by_pair.sum(1) / (count - 1) if edges is None else by_pair[*edges.T]

        return np.append(moment.rate, arrivals), gains

    start = (best + (1 / count if edges is None else _even_shares(edges))) / 2
    tuned = _climb(spectrum, start, steps, progress)
    with contextlib.suppress(ValueError):  # A held block may still be drawn too rarely.
        if rate_of(model, distribution_of(tuned)) > least:
            best = tuned
    return Weighted(best) if edges is None else Graph(edges, best)


def _method_on(graph: Graph) -> Pairwise:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a Graph, got {type(graph).__name__}.")
    return Pairwise(graph)


def _even_shares(edges: np.ndarray) -> np.ndarray:
    usable = edges[:, 0] != edges[:, 1]
    return usable / usable.sum()


def _climb(
    spectrum: Callable[[np.ndarray], _Spectrum], start: np.ndarray, steps: int, progress: bool
) -> np.ndarray:
    """Return the shares with the largest least value, among those met on the way from `start`."""
    import optax

    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps, alpha=0.02), b1=0.7, b2=0.95)
    update = jax.jit(optimizer.update)
    logits = np.zeros(len(start))
    state = optimizer.init(jnp.asarray(logits))
    best = start
    highest = -np.inf
    with progress_bar(progress, steps, 1) as report:
        for sharpness in np.geomspace(3, 200, steps):
            shares = start * np.exp(logits - logits.max())
            values, gains = spectrum(shares := shares / shares.sum())
            if values.min() > highest:
                best = shares
                highest = values.min()
            emphasis = np.exp(-sharpness * (values / values.min() - 1))
            gain = gains(emphasis) / (values @ emphasis)  # in the soft minimum's logarithm
            change, state = update(jnp.asarray(len(shares) * shares * (1 - gain)), state)
            logits = logits + np.asarray(change, float)
            report(1)
    return best
