"""Studies whose values the first release stored in data/released_runs.json.

The same key must keep giving the same runs, so the file is never made again.
"""

import jax
import optax

import jaxcd
from tests.oracles import mixed_case

RING = jaxcd.Graph([(i, (i + 1) % 7) for i in range(7)], "lipschitz")
STUDIES = {
    "pairs": ({}, jaxcd.Pairwise()),
    "uniform pairs with limits": ({"limits": True, "weights": True}, jaxcd.Pairwise("uniform")),
    "ring of goods": ({"shape": (2,)}, jaxcd.Pairwise(RING)),
    "learned curvature": ({"known": False, "weights": True}, jaxcd.Pairwise()),
    "three blocks with limits": ({"limits": True}, jaxcd.MultiBlock(3)),
    "four blocks, learning": ({"known": False, "shape": (2,)}, jaxcd.MultiBlock(4)),
    "momentum": ({"weights": True}, jaxcd.Accelerated()),
    "adam": ({"limits": True}, jaxcd.Projected(optax.adam(0.05))),
}


def values(name, **options):
    case, method = STUDIES[name]
    return jaxcd.estimate(
        mixed_case(**case).problem,
        jax.random.key(7),
        60,
        3,
        method=method,
        record_at=[1, 2, 5, 11, 27],
        **options,
    ).values
