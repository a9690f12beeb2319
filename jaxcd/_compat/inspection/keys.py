"""Whether a copy of a user's state can be given random draws of its own.

A copy goes on with the key of the run that it replaces. That leaves the distribution of its future
as it was only if no step reuses a key: a method that makes one permutation from a key, and reads it
over many steps, would get a new permutation halfway.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxcd._compat import control
from jaxcd._compat.internals import apply_equation
from jaxcd._compat.programs import depending_on, evaluate, traced
from jaxcd._trees import PyTree, is_key

_TRIAL_STEPS = 4  # a key that is kept for two steps or more shows within these


def renews_its_keys(step: Callable[[PyTree], PyTree], state: PyTree) -> Array:
    """Return whether each step replaces its keys, or folds a new number into them."""
    program, closure = traced(step, state)

    def trial(state: PyTree, _: None) -> tuple[PyTree, list[Array]]:
        leaves = jax.tree.leaves(state)
        folded = list[tuple[Any, Array]]()

        def noting_folds(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
            results = apply_equation(equation, inputs)
            if equation.primitive.name == "random_fold_in":
                folded.append((equation.invars[0], results[0]))
            return results

        after = evaluate(program.jaxpr, [*closure, *leaves], noting_folds)
        keys: list[Array] = []
        for leaf, variable in zip(leaves, program.jaxpr.invars, strict=True):
            if is_key(leaf):
                uses = sum(v is variable for e in program.jaxpr.eqns for v in e.invars)
                derived = [key for source, key in folded if source is variable]
                keys += derived if len(derived) == uses else [leaf]
        return jax.tree.unflatten(program.outputs, after), list(map(jax.random.key_data, keys))

    _, keys = control.scan(trial, state, length=_TRIAL_STEPS)
    return jnp.array([(bits[1:] != bits[:-1]).any(-1).all() for bits in keys], bool).all()


def reads_its_key(function: Callable[[Array], Any]) -> bool:
    """Return whether any result of a function may depend on the key that it is given."""
    program, closure = traced(function, jax.random.key(0, impl="threefry2x32"))
    return any(depending_on(program.jaxpr, [False] * len(closure) + [True]))
