"""Edge probabilities that make a network converge faster."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.settings import with_standard_settings
from jaxcd._methods.pairwise import Pairwise
from jaxcd._problem.problem import Problem, flat_of
from jaxcd._problem.reading.numbers import as_count
from jaxcd._sampling.graph import Graph
from jaxcd._sampling.laws import ByEdges, in_order_of_blocks
from jaxcd.theory._guarantees import beyond_the_theorems, has_positive_lipschitz
from jaxcd.theory._network import incidence, scaled_lipschitz, shares_of, slow_modes

_MODES = 24


@with_standard_settings
def tune_graph(problem: Problem, graph: Graph, *, steps: int = 300) -> Graph:
    """Return the same edges, with probabilities that raise γ.

    The result is never worse than `graph`.

    γ is concave in the probabilities but not smooth, so Adam climbs a soft minimum of the least
    eigenvalues that is sharpened as it goes. Each of the `steps` solves an eigenproblem.

    Examples:
        >>> import jaxcd
        >>> problem, graph = jaxcd.datasets.ieee300(), jaxcd.datasets.ieee300_graph()
        >>> tuned = jaxcd.theory.tune_graph(problem, graph)
        >>> gamma = lambda g: jaxcd.theory.analyze(problem, method=jaxcd.Pairwise(g)).gamma
        >>> gamma(tuned) > 2 * gamma(graph)
        True
    """
    import optax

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

    best = shares_of(ByEdges.of(graph, flat), flat.num_blocks)
    best_gap = slow_modes(moves, best, lipschitz, 1)[0][0]
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps, alpha=0.02), b1=0.7, b2=0.95)
    update = jax.jit(optimizer.update)
    logits = np.zeros(len(edges))
    state = optimizer.init(jnp.asarray(logits))
    for sharpness in np.geomspace(3, 200, steps):
        probabilities = usable * np.exp(logits - logits.max())
        probabilities /= probabilities.sum()
        values, squares = slow_modes(moves, probabilities, lipschitz, _MODES)
        if values[0] > best_gap:
            best, best_gap = probabilities, values[0]
        emphasis = np.exp(-sharpness * (values / values[0] - 1))
        gain = squares @ emphasis / (values @ emphasis)  # of log γ, for more weight on each edge
        change, state = update(jnp.asarray(len(edges) * probabilities * (1 - gain)), state)
        logits = logits + np.asarray(change, float)
    return Graph(edges, best)
