"""Full-gradient optimizers from optax, kept feasible."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._arrays.floats import huge, ratio
from jaxcd._compat.inspection.stamps import stamp, stamp_of
from jaxcd._compat.settings import with_highest_precision, with_standard_settings
from jaxcd._execution.method import Method, Traits, UserCode, has_own_steps, refuse_penalty
from jaxcd._methods.optimizer_probe import behaviour_of
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import families_of, has_limits
from jaxcd._problem.problem import Problem, first_iterate, flat_of, one_block
from jaxcd._solve.projection.feasible import project
from jaxcd._trees import PyTree, struct, u32, with_attributes


@struct
class ProjectedState:
    x: PyTree
    optimizer: Any
    probe: Array  # the step length of the gradient mapping
    repeats: Array


@dataclasses.dataclass(frozen=True)
class Projected(Method):
    """Any optax optimizer on the full gradient, with each iterate projected to be feasible.

    The optimizer never sees the raw gradient, which is not zero at the optimum and would lead
    a rescaling optimizer such as Adam to a wrong point. It sees the part that keeps the total,
    or with limits the gradient mapping (x - project(x - g/L)) L. Both vanish only at the optimum.

    Refused: penalties; weight decay, which changes the problem; and line searches (L-BFGS) with
    limits or with any constraint but a fixed total.

    Args:
        optimizer: An `optax.GradientTransformation`. Reuse it: a new one compiles again.

    Examples:
        >>> import jaxcd, optax
        >>> problem = jaxcd.Problem(jaxcd.costs.quadratic([1.0, 3.0]), total=4)
        >>> solution = jaxcd.solve(problem, method=jaxcd.Projected(optax.lbfgs()))
        >>> [round(x, 3) for x in solution.x.tolist()]
        [3.0, 1.0]
    """

    optimizer: Any

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax optimizer such as optax.adam(0.1), "
                f"got {self.optimizer!r:.80}."
            )

    def __repr__(self) -> str:
        return "Projected(optimizer)"

    @with_standard_settings
    def check(self, problem: Problem) -> None:
        refuse_penalty(self, problem, "Use Pairwise, MultiBlock or solve(problem).")
        code = stamp_of(self) or stamp(_one_update, self, problem)
        searches, decays = behaviour_of(with_attributes(self, _stamp=code))
        if decays:
            raise ValueError(
                "The optimizer moves x even where the gradient is zero (weight decay?), so it "
                "would converge to the wrong point. Use one without, such as optax.adam."
            )
        limited = [w for w, f in families_of(problem.blocks) if has_limits(f)]
        limited += ["the problem's constraints"] * (
            problem.total is None or bool(problem.constraints)
        )
        if searches and limited:
            raise ValueError(
                f"A line search (as in L-BFGS) is not sound under the limits of {limited[0]}. "
                "Use optax.sgd or optax.adam, or solve(problem)."
            )

    def gradients_per_step(self, problem: Problem) -> int:
        return problem.num_blocks

    def _traits(self, problem: Problem) -> Traits:
        return Traits(has_own_draws=has_own_steps(self, Projected))

    def _user_code(self) -> UserCode | None:
        return super()._user_code() if has_own_steps(self, Projected) else _one_update

    @with_standard_settings
    def init(self, problem: Problem, key: Array, x0: PyTree = None) -> ProjectedState:
        self.check(problem)
        flat, x = first_iterate(problem, x0)
        gradient, curvature = flat.curvature_guess(x)
        largest_curvature = _largest(curvature if flat.lipschitz is None else flat.lipschitz)
        # For linear costs any length is sound; this one moves x by about its own size.
        linear = ratio(_largest(jnp.abs(x)) + 1, _largest(jnp.abs(gradient)))
        probe = jnp.clip(
            jnp.where(largest_curvature > 0, 1 / largest_curvature, linear), 1 / huge(x), huge(x)
        )
        optimizer = _strongly_typed(self.optimizer.init(x))
        return ProjectedState(flat.layout.split(x), optimizer, probe, jnp.asarray(0, u32))

    @with_highest_precision
    @with_standard_settings
    def step(self, problem: Problem, state: ProjectedState) -> ProjectedState:
        import optax

        flat = flat_of(problem)
        x = flat.layout.join(state.x)
        objective = _on_constraint(flat)
        if flat.limits or not flat.constraint.is_fixed_total:
            pull = jnp.clip(state.probe * flat.gradient(x), -huge(x), huge(x))
            value = flat.value(x)
            gradient = (x - project(flat, x - pull)) / state.probe
        elif optax.tree.get(state.optimizer, "grad") is not None:
            value, gradient = optax.value_and_grad_from_state(objective)(x, state=state.optimizer)
        else:
            value, gradient = jax.value_and_grad(objective)(x)
        updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer, x, value=value, grad=gradient, value_fn=objective
        )
        optimizer = jax.tree.map(lambda new, old: new.astype(old.dtype), optimizer, state.optimizer)
        searched = optax.tree.get(optimizer, "num_linesearch_steps", default=1)
        repeats = state.repeats + jnp.maximum(searched - 1, 0).astype(u32)
        x = project(flat, x + updates.astype(x.dtype))
        return ProjectedState(flat.layout.split(x), optimizer, state.probe, repeats)


def _one_update(method: Projected, problem: Problem) -> Any:
    import optax

    x = jnp.zeros((problem.num_blocks, *one_block(problem).shape), one_block(problem).dtype)
    update = optax.with_extra_args_support(method.optimizer).update
    return update(x, method.optimizer.init(x), x, value=x.sum(), grad=x, value_fn=jnp.sum)


def _on_constraint(flat: FlatProblem) -> Callable[[Array], Array]:
    """Return f after projection, whose gradient is the part of f's that keeps the total."""
    return lambda x: flat.value(project(flat, x))


def _largest(values: Array) -> Array:
    """Return the maximum, with a derivative that does not look for the entry equal to it.

    That of `max` is NaN if XLA computes the entries a second time and rounds them differently.
    """
    return values.ravel()[values.argmax()]


def _strongly_typed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
