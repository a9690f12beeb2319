"""What `Pairwise` and `MultiBlock` share: each step minimizes a model on the drawn blocks."""

import dataclasses
from collections.abc import Callable

from jaxcd._execution.block_rule import BlockRule
from jaxcd._execution.method import Method
from jaxcd._methods.block_method import follows_its_scheme
from jaxcd._methods.steps.given_curvature import GivenCurvature
from jaxcd._methods.steps.learned_curvature import LearnedCurvature
from jaxcd._methods.steps.within_sum import Move
from jaxcd._methods.traits import Descent, Traits
from jaxcd._model.flat import FlatProblem


def descent_rule(
    flat: FlatProblem, minimize: Callable[..., Move], size: int | None = None
) -> BlockRule:
    """For steps on a pair, or on a stack of `size`. `minimize` is as in `local_step.py`."""
    kind = LearnedCurvature if flat.lipschitz is None else GivenCurvature
    return kind(minimize, size or 2, flat.constraint.has_slack, size is not None)


def descent_traits(method: Method, traits: Traits) -> Traits:
    if not follows_its_scheme(method):
        return traits
    return dataclasses.replace(traits, keeps_feasible=True, theorems=Descent())
