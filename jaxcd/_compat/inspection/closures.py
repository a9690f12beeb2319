"""Tracing a function so that every array that it reads is in the open, as an argument.

JAX does that for most arrays. But a function under `jit`, and a derivative rule, keep theirs
inside. A cache would then keep those arrays alive, and other numbers would compile again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from jaxcd._compat.derivatives import jvp_of_varied
from jaxcd._compat.inspection.afresh import traced_as_written
from jaxcd._compat.inspection.fingerprints import fingerprint_of, fingerprint_of_operation, has_rule
from jaxcd._compat.inspection.operations import has_references
from jaxcd._compat.internals import apply_equation, opened, without_references
from jaxcd._compat.programs import Program, called_program, evaluate, primitives, traced
from jaxcd._compat.settings import without_a_mesh


@without_a_mesh
def traced_openly(
    function: Callable[..., Any], *args: Any, is_cost: bool
) -> tuple[Program, list[Any]]:
    """Return the function's program and all that it reads.

    Only a cost's own derivative rules are opened, because only its gradient can be traced ahead.
    """
    program, read = traced_as_written(function, *args)
    # JAX cannot take the Hessian of a function that writes to a reference.
    if has_references(program.jaxpr) and (pure := without_references(program.jaxpr, read)):
        outputs = program.outputs
        program, read = traced(lambda *args: outputs.unflatten(pure(*jax.tree.leaves(args))), *args)
    if not fingerprint_of(program.jaxpr).is_opaque:
        return program, read
    result = program.result
    if (
        not is_cost
        or getattr(result, "shape", None) != ()
        or not any(map(has_rule, primitives(program.jaxpr)))
    ):
        return _with_calls_opened(program, read, args, rules=False)

    def value(read: list[Any], *args: Any) -> Array:
        return program(read, *args)

    # A rule has no say in the derivative in what its function closes over, so the body gives that.
    body, for_body = _with_calls_opened(program, read, args, rules=True)
    slopes, for_slopes = traced(
        functools.partial(jax.grad(value, range(1, len(args) + 1), allow_int=True), read), *args
    )
    slopes, for_slopes = _with_calls_opened(slopes, for_slopes, args, rules=True)
    return traced(lambda *args: _with_gradient(body, slopes)(for_body, for_slopes, args), *args)


def _with_gradient(body: Program, slopes: Program) -> Callable[..., Array]:
    cost = jax.custom_jvp(lambda for_body, _, args: body(for_body, *args))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        for_body, for_slopes, args = primals
        value, change = jvp_of_varied(lambda read: body(read, *args), (for_body,), tangents[:1])
        pairs = zip(*map(jax.tree.leaves, (slopes(for_slopes, *args), tangents[2])), strict=True)
        for slope, tangent in pairs:
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
                change += (slope * tangent).sum().astype(change.dtype)
        return value, change

    cost.defjvp(rule, symbolic_zeros=True)
    return cost


def _with_calls_opened(
    program: Program, read: list[Any], args: Any, rules: bool
) -> tuple[Program, list[Any]]:
    """Replace each opaque call by its body. With `rules`, a call may lose its rule that way."""

    def apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        body = called_program(equation)
        closed = body is None or (has_rule(equation) and not rules)
        if closed or not fingerprint_of_operation(equation).is_opaque:
            return apply_equation(equation, inputs)
        return evaluate(opened(body), [*getattr(body, "consts", ()), *inputs], apply)

    def function(*args: Any) -> Any:
        results = evaluate(program.jaxpr, [*read, *jax.tree.leaves(args)], apply)
        return jax.tree.unflatten(program.outputs, results)

    return traced(function, *args)
