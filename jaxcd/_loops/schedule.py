"""Choosing how runs are laid out: in turn, a few at a time, or all side by side."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcd._arrays import even_share
from jaxcd._methods.block_method import follows_its_scheme
from jaxcd._methods.method import Method
from jaxcd._model.problem import Problem, flat_of
from jaxcd._model.table import FEW_FAMILIES
from jaxcd._xla.programs import by_shapes, primitives

SCHEDULES = ("auto", "in_turn", "side_by_side")

_VECTOR_LANES = 8
_CACHED_BLOCKS = 2**14  # beyond this, several runs no longer fit in a core's cache
_UNCACHED_BLOCKS = 2**17  # beyond this, not even one does
_SLOW_AS_SCALARS = frozenset("cos erf exp exp2 expm1 log log1p logistic pow sin tanh".split())  # noqa: SIM905


@dataclasses.dataclass(frozen=True)
class Schedule:
    side_by_side: bool  # one gather and one scatter a step, as accelerators want
    lanes: int | None  # runs in one state; None for one, with no axis for it
    chunk: int  # steps drawn ahead
    prefetch: bool = False  # whether to pull a chunk's rows into the cache before its steps
    turns: int = 1  # the lanes of a block method may take their steps in this many equal groups

    @property
    def lane_shape(self) -> tuple[int, ...]:
        return () if self.lanes is None else (self.lanes,)

    def holding(self, runs: int) -> "Schedule":
        """For a state of at least this many runs, of which as many step together as do here."""
        turns = -(-runs // (self.lanes or 1))
        return dataclasses.replace(self, lanes=turns * (self.lanes or 1), turns=turns)

    @property
    def one_turn(self) -> "Schedule":
        lanes = None if self.lanes in (None, self.turns) else self.lanes // self.turns  # type: ignore[operator]
        return dataclasses.replace(self, lanes=lanes, turns=1)

    def over_lanes(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function if self.lanes is None else jax.vmap(function)


def is_side_by_side(schedule: str, platform: str) -> bool:
    if schedule not in SCHEDULES:
        raise ValueError(f"schedule must be one of {SCHEDULES}, got {schedule!r}.")
    return platform != "cpu" if schedule == "auto" else schedule == "side_by_side"


def make_schedule(
    problem: Problem, method: Method, side_by_side: bool, lanes: int | None, interval: int
) -> Schedule:
    """Draw few enough steps at once to stay in cache, and a number that divides the interval."""
    # With a cheap cost the processor already runs far enough ahead to overlap its cache misses.
    large = problem.num_blocks > _UNCACHED_BLOCKS and not problem.total.ndim
    prefetch = large and not side_by_side and bool(_operations(problem) & _SLOW_AS_SCALARS)
    indices = 2**24 if side_by_side else 2**9 if prefetch else 2**12
    most = max(1, min(1024, indices // (method.gradients_per_step(problem) * (lanes or 1))))
    return Schedule(side_by_side, lanes, even_share(max(interval, 1), most), prefetch)


@by_shapes
def vector_lanes(problem: Problem, method: Method) -> int | None:
    """On a CPU, lanes pay only where they put exponentials in vector registers.

    The choice must not depend on the number of runs, so that any split of a study gives the
    same bits.
    """
    paired = follows_its_scheme(method) and method.gradients_per_step(problem) == 2
    if not paired or problem.total.ndim or problem.num_blocks > _CACHED_BLOCKS:
        return None
    flat = jax.eval_shape(flat_of, problem)
    if flat.lipschitz is None or len(flat.families) > FEW_FAMILIES:
        return None
    used = _operations(problem)
    return _VECTOR_LANES if used & _SLOW_AS_SCALARS and not used & {"cond", "while"} else None


@by_shapes
def _operations(problem: Problem) -> set[str]:
    def gradient(problem: Problem) -> jax.Array:
        flat = flat_of(problem)
        return flat.gradient(jnp.zeros(flat.shape, flat.dtype))

    return {equation.primitive.name for equation in primitives(jax.make_jaxpr(gradient)(problem))}
