"""Whether a copy of a user's state can be given random draws of its own.

A copy goes on with the key of the run that it replaces. That leaves the law of its future as it
was only if no step reuses a key: a method that makes one permutation from a key, and reads it
over many steps, would get a new permutation halfway.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays import PyTree, is_key
from jaxcd._sampling.draws import Stream
from jaxcd._xla import control
from jaxcd._xla.programs import traced

_TRIAL_STEPS = 4  # a key that is kept for two steps or more shows within these


def is_source_of_draws(node: Any) -> bool:
    return isinstance(node, Stream) or (hasattr(node, "dtype") and is_key(node))


def renews_its_keys(step: Callable[[PyTree], PyTree], state: PyTree) -> Array:
    """Whether each step draws from new keys: by replacing them, or by folding in a new number."""
    nodes = jax.tree.leaves(state, is_leaf=is_source_of_draws)
    if not any(map(is_source_of_draws, nodes)):
        return jnp.asarray(False)
    program, closure = traced(step, state)
    jaxpr, used = program.jaxpr, []
    for leaf, variable in zip(jax.tree.leaves(state), jaxpr.invars, strict=True):
        if is_key(leaf):
            users = [e for e in jaxpr.eqns if any(v is variable for v in e.invars)]
            folded = all(e.primitive.name == "random_fold_in" for e in users)
            used += [e.outvars[0] for e in users] if folded else [variable]
    keys_of_step = jaxpr.replace(
        outvars=used, debug_info=jaxpr.debug_info._replace(result_paths=("",) * len(used))
    )

    def trial(state: PyTree, _: None) -> tuple[PyTree, list[Array]]:
        keys = jax.core.eval_jaxpr(keys_of_step, closure, *jax.tree.leaves(state))
        return step(state), [jax.random.key_data(key) for key in keys]

    _, keys = control.scan(trial, state, length=_TRIAL_STEPS)
    return jnp.array([(bits[1:] != bits[:-1]).any(-1).all() for bits in keys], bool).all()
