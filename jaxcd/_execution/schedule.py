"""How runs are laid out: in turn, a few at a time, or all side by side.

The runs that advance together share one state. Each is a *lane* of it, as in a vector register.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat import control
from jaxcd._trees import u32

T = TypeVar("T")
SCHEDULES = ("auto", "in_turn", "side_by_side", "waves")


@dataclasses.dataclass(frozen=True)
class Bursts:
    """The fixed lengths of a schedule for accelerators; see `bursts.py`."""

    length: int  # in trips, each of which is a step, an attempt at one, or a round of waves
    per_wait: int  # bursts between two waits for the host
    window: int = 1  # steps of one run that a round may take at once


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    lanes: int | None = None  # runs in one state; None for one, with no axis for it
    chunk: int = 1  # steps drawn ahead
    prefetch: bool = False  # whether to pull a chunk's rows into the cache before its steps
    turns: int = 1  # the lanes of a block method may take their steps in this many equal groups
    bursts: Bursts | None = None  # None for the native loops of a CPU

    @property
    def side_by_side(self) -> bool:
        return self.bursts is not None

    @property
    def lane_shape(self) -> tuple[int, ...]:
        return () if self.lanes is None else (self.lanes,)

    def holding(self, runs: int) -> "Schedule":
        """Return the schedule for a state of at least this many runs, which step in turns."""
        turns = -(-runs // (self.lanes or 1))
        return dataclasses.replace(self, lanes=turns * (self.lanes or 1), turns=turns)

    @property
    def one_turn(self) -> "Schedule":
        lanes = (self.lanes or 1) // self.turns
        return dataclasses.replace(self, lanes=None if lanes == 1 else lanes, turns=1)

    def turns_for(self, in_use: Array | None) -> ArrayLike:
        """Return the turns that reach this many of the first lanes, or with None all of them."""
        if in_use is None:
            return self.turns
        return (in_use - u32(1)) // u32(self.one_turn.lanes or 1) + u32(1)

    def skipping_unless(self, due: Array, function: Callable[[T], T], state: T) -> T:
        """Apply a function that changes nothing unless it is `due`.

        A CPU then skips it. An accelerator does not, because a branch would wait for the host.
        """
        if self.side_by_side:
            return function(state)
        # A `cond` would copy the state, so a `while` of at most one trip takes its place.
        return control.while_loop(
            lambda carry: carry[1],
            lambda carry: (function(carry[0]), jnp.asarray(False)),
            (state, due),
        )[0]

    def over_lanes(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function if self.lanes is None else jax.vmap(function, axis_size=self.lanes)


def is_side_by_side(schedule: str, platform: str) -> bool:
    if schedule not in SCHEDULES:
        raise ValueError(f"schedule must be one of {SCHEDULES}, got {schedule!r}.")
    return platform != "cpu" if schedule == "auto" else schedule != "in_turn"
