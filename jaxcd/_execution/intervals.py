"""The outer loop of every study and of `solve`.

Runs *stop* to be recorded or certified, and the steps between two stops are an *interval*.
"""

import abc
from collections.abc import Callable
from typing import TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxcd._compat import control
from jaxcd._compat.resumable import with_few_waits
from jaxcd._execution.bursts import Remaining
from jaxcd._execution.schedule import Schedule
from jaxcd._trees import PyTree

T = TypeVar("T")
State = PyTree  # what a loop keeps of its runs, in a layout that only that loop knows
_SET_UP_TRIPS = 16  # between two waits for the host


class Loop(abc.ABC):
    """Something that can take steps: natively on a CPU, or in bursts on an accelerator."""

    schedule: Schedule

    @abc.abstractmethod
    def advance(self, state: State, count: Array) -> State:
        """Return the state any number of steps later."""

    @abc.abstractmethod
    def none_remaining(self, state: State) -> Remaining:
        """Return the `Remaining` of runs that have no steps to take."""

    @abc.abstractmethod
    def burst(self, state: State, remaining: Remaining) -> tuple[State, Remaining]:
        """Take as many of the remaining steps as fit in one burst of the schedule."""


def run_intervals(
    loop: Loop,
    state: State,
    notes: T,
    *,
    going: Callable[[T], Array],
    next_interval: Callable[[T], Array],
    at_stop: Callable[[T, State, ArrayLike], T],
) -> tuple[State, T]:
    """Return the state and the notes once `going` is false.

    `at_stop(notes, state, due)` gives the notes at the end of an interval. An accelerator must not
    branch, so there it is called after every burst, and `due` says whether the interval has ended.
    """

    def one_interval(carry: tuple[State, T]) -> tuple[State, T]:
        state = loop.advance(carry[0], next_interval(carry[1]))
        return state, at_stop(carry[1], state, True)

    if (bursts := loop.schedule.bursts) is None:
        return control.while_loop(lambda carry: going(carry[1]), one_interval, (state, notes))

    def one_burst(
        carry: tuple[State, T, Remaining], _: None
    ) -> tuple[tuple[State, T, Remaining], None]:
        state, remaining = loop.burst(carry[0], carry[2])
        due = remaining.arrived & going(carry[1])
        notes = at_stop(carry[1], state, due)
        return (state, notes, remaining.toward(next_interval(notes), due & going(notes))), None

    def until_wait(carry: tuple[State, T, Remaining]) -> tuple[State, T, Remaining]:
        return control.scan(one_burst, carry, length=bursts.per_wait)[0]

    first = state, notes, loop.none_remaining(state).toward(next_interval(notes))
    return control.while_loop(lambda carry: going(carry[1]), until_wait, first)[:2]


def set_up_on(schedule: Schedule, function: Callable[[], T]) -> T:
    """Call a function that comes before the steps, and may hold loops such as a projection's."""
    return with_few_waits(function, _SET_UP_TRIPS) if schedule.side_by_side else function()
