"""The outer loop of every study and of `solve`: advance by a leg of steps, and take notes."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from jaxcd._compat import control
from jaxcd._compat.resumable import with_few_waits
from jaxcd._execution.bursts import Backlog
from jaxcd._execution.schedule import Schedule
from jaxcd._trees import PyTree

T = TypeVar("T")
_SET_UP_TRIPS = 16  # between two waits for the host


class Loop(abc.ABC):
    """Something that can take steps: natively on a CPU, or in bursts on an accelerator."""

    schedule: Schedule

    @abc.abstractmethod
    def advance(self, state: Any, count: Array) -> Any:
        """Return the state any number of steps later."""

    @abc.abstractmethod
    def empty_backlog(self, state: Any) -> Backlog:
        """Return the backlog of runs that have no steps to take."""

    @abc.abstractmethod
    def burst(self, state: Any, backlog: Backlog) -> tuple[Any, Backlog]:
        """Take as many of the backlog's steps as fit in one burst of the schedule."""


def take_legs(
    loop: Loop,
    state: PyTree,
    notes: T,
    *,
    going: Callable[[T], Array],
    next_leg: Callable[[T], Array],
    at_stop: Callable[[T, PyTree, Any], T],
) -> tuple[PyTree, T]:
    """Return the state and the notes once `going` is false.

    `at_stop(notes, state, due)` gives the notes at the end of a leg. An accelerator must not
    branch, so there it is called after every burst, and `due` says whether the leg has ended.
    """

    def one_leg(carry: tuple[PyTree, T]) -> tuple[PyTree, T]:
        state = loop.advance(carry[0], next_leg(carry[1]))
        return state, at_stop(carry[1], state, True)

    if (bursts := loop.schedule.bursts) is None:
        return control.while_loop(lambda carry: going(carry[1]), one_leg, (state, notes))

    def one_burst(carry: Any, _: None) -> tuple[Any, None]:
        state, backlog = loop.burst(carry[0], carry[2])
        due = backlog.arrived & going(carry[1])
        notes = at_stop(carry[1], state, due)
        return (state, notes, backlog.toward(next_leg(notes), due & going(notes))), None

    def one_batch(carry: Any) -> Any:
        return control.scan(one_burst, carry, length=bursts.per_batch)[0]

    first = state, notes, loop.empty_backlog(state).toward(next_leg(notes))
    return control.while_loop(lambda carry: going(carry[1]), one_batch, first)[:2]


def set_up_on(schedule: Schedule, function: Callable[[], T]) -> T:
    """Call a function that comes before the legs, and may hold loops such as a projection's."""
    return with_few_waits(function, _SET_UP_TRIPS) if schedule.side_by_side else function()
