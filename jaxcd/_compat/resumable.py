"""Taking the data-dependent loops out of a function, for devices that the host must wait for.

On a GPU every trip of a `while`, and every `cond`, copies a predicate to the host and waits. So
a function is rewritten into an *attempt*: each `while` takes a fixed number of masked trips, and
each `cond` evaluates all its branches. An attempt says whether every loop came to its end. If
not, its result is discarded, and the next attempt on the same arguments resumes each loop where
it stopped. The result that is kept is that of the function itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxcd._compat import control
from jaxcd._compat.internals import apply_equation, eval_jaxpr, opened
from jaxcd._compat.programs import (
    Program,
    called_program,
    evaluate,
    primitives,
    traced,
)
from jaxcd._trees import along_leading_axes

T = TypeVar("T")


class _Paused(NamedTuple):
    """One loop between attempts."""

    begun: Array
    carry: list[Array]
    inner: list[Any]  # the loops in its body


class Attempt(NamedTuple):
    result: Any  # to be used only if done
    done: Array
    paused: list[Any]  # for the next attempt; after one that is done it starts afresh


class Resumable(NamedTuple):
    program: Program
    closure: list[Any]
    trips: int  # of each loop in one attempt

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any, trips: int) -> "Resumable":
        return cls(*traced(function, *control.varying(args)), trips)

    def fresh(self) -> list[Any]:
        """Return `paused` for a first attempt. It is empty if the function has no loop."""
        return _fresh(self.program.jaxpr)

    def attempt(self, paused: list[Any], *args: Any) -> Attempt:
        walk = _Walk(self.trips, paused, jnp.asarray(True))
        leaves = walk.run(
            self.program.jaxpr, [*self.closure, *jax.tree.leaves(control.varying(args))]
        )
        result = jax.tree.unflatten(self.program.outputs, leaves)
        return Attempt(result, walk.sound, _forgotten_if(walk.sound, walk.paused))


def with_few_waits(function: Callable[[], T], trips: int) -> T:
    """Return `function()`, with one wait for each `trips` trips of all its loops together."""
    resumable = Resumable.of(function, trips=trips)
    if not resumable.fresh():
        return resumable.attempt([]).result
    shapes = jax.eval_shape(lambda: resumable.program(resumable.closure))
    first = Attempt(jax.tree.map(_zeros, shapes), jnp.asarray(False), resumable.fresh())
    return control.while_loop(
        lambda a: ~a.done, lambda a: resumable.attempt(a.paused), first
    ).result


class _Walk:
    """One pass over a jaxpr. `sound` is whether all loops so far have ended."""

    def __init__(self, trips: int, paused: list[Any], sound: Array) -> None:
        self._trips, self._earlier, self.sound = trips, iter(paused), sound
        self.paused: list[Any] = []

    def run(self, jaxpr: Jaxpr, inputs: list[Any]) -> list[Any]:
        return evaluate(jaxpr, inputs, self._apply)

    def _call(self, closed: Any, inputs: list[Any]) -> list[Any]:
        return self.run(opened(closed), [*getattr(closed, "consts", ()), *inputs])

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if not _must_open(equation):
            return apply_equation(equation, inputs)
        if name == "while":
            return self._loop(params, inputs)
        if name == "cond":
            return self._branches(params["branches"], inputs[0], inputs[1:])
        return self._call(called_program(equation), inputs)

    def _branches(self, branches: Any, index: Array, inputs: list[Any]) -> list[Any]:
        before, after, results = self.sound, [], []
        for number, branch in enumerate(branches):
            self.sound = before & (index == number)  # the loops of the others do not start
            results.append(self._call(branch, inputs))
            after.append(self.sound)
        self.sound = jnp.array(after).any()
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def _loop(self, params: Any, inputs: list[Any]) -> list[Any]:
        tested, used = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, earlier = params["cond_jaxpr"], next(self._earlier)

        def going(carry: list[Any]) -> Array:  # under `vmap` it has an entry for each element
            return eval_jaxpr(opened(test), test.consts, *inputs[:tested], *carry)[0]

        def trip(loop: _Paused, _: None = None) -> tuple[_Paused, None]:
            wanted = going(loop.carry)
            body = _Walk(self._trips, loop.inner, self.sound & wanted.any())
            new = body._call(params["body_jaxpr"], [*inputs[tested:used], *loop.carry])
            carry = [
                _where(wanted & body.sound, *pair) for pair in zip(new, loop.carry, strict=True)
            ]
            return _Paused(loop.begun, carry, _forgotten_if(body.sound, body.paused)), None

        pairs = zip(control.varying(earlier.carry), inputs[used:], strict=True)
        loop = _Paused(self.sound, [_where(earlier.begun, *pair) for pair in pairs], earlier.inner)
        loop, _ = trip(loop) if self._trips == 1 else control.scan(trip, loop, length=self._trips)
        self.paused.append(loop)
        self.sound &= ~going(loop.carry).any()
        return loop.carry


def _must_open(equation: JaxprEqn) -> bool:
    """A choice of platform is made while compiling, and so is no branch at run time."""
    name = equation.primitive.name
    if (called := called_program(equation)) is not None:
        return any(map(_must_open, called.eqns))
    # A loop that calls the host waits for it anyway, and spare trips would only call it more.
    if name == "while" and any(
        "callback" in e.primitive.name for e in primitives(equation.params["body_jaxpr"])
    ):
        return False
    return name == "while" or (name == "cond" and not equation.params.get("branches_platforms"))


def _fresh(jaxpr: Jaxpr) -> list[Any]:
    paused: list[Any] = []
    for equation in filter(_must_open, jaxpr.eqns):
        if equation.primitive.name == "while":
            carry = [_zeros(variable.aval) for variable in equation.outvars]
            paused.append(_Paused(jnp.asarray(False), carry, _fresh(equation.params["body_jaxpr"])))
        else:
            for inner in equation.params.get("branches") or [called_program(equation)]:
                paused += _fresh(inner)
    return paused


def _forgotten_if(done: Array, paused: list[Any]) -> list[Any]:
    return [_Paused(p.begun & ~done, p.carry, _forgotten_if(done, p.inner)) for p in paused]


def _zeros(like: Any) -> Array:
    return jnp.zeros(like.shape, like.dtype)


def _where(condition: Array, yes: Any, no: Any) -> Array:
    return jnp.where(along_leading_axes(condition, yes), yes, no)
