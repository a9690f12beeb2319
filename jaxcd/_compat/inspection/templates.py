"""Functions that differ only in their constants, as one function with more arguments.

A program's *template* is the part that depends on its arguments. Its *constants* are what that
part reads from elsewhere: numbers written in the code, and results of the rest of the program.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from jaxcd._compat.inspection.captured import Captured
from jaxcd._compat.inspection.fingerprints import digest, fingerprint_of_operation
from jaxcd._compat.internals import apply_equation, is_literal
from jaxcd._compat.programs import evaluate


class Template(NamedTuple):
    key: Hashable  # equal for programs that differ only in their constants
    jaxpr: Any
    steps: list[Any]  # the equations that depend on the arguments
    constants: list[Any]  # each use of one, in order

    @classmethod
    def of(cls, function: Captured) -> "Template":
        return _template(function.jaxpr, function.code.takes)

    @property
    def size(self) -> int:
        """The numbers in its constants."""
        return sum(math.prod(constant.aval.shape) for constant in self.constants)

    def constants_of(self, function: Captured) -> list[Any]:
        own = set(map(id, self.steps))
        others = [equation for equation in self.jaxpr.eqns if id(equation) not in own]
        part = _Part(self.jaxpr.constvars, [], others, self.constants)
        return evaluate(part, function.everything_read)

    def taking(self, shared: dict[int, Any]) -> Callable[[list[Any], Any], Any]:
        """Return the function of its other constants and of a tuple of its arguments."""

        def function(own: list[Any], args: Any) -> Any:
            given = iter(own)
            known = dict(zip(self.jaxpr.invars, jax.tree.leaves(args), strict=True))
            constants = (
                shared[k] if k in shared else next(given) for k in range(len(self.constants))
            )

            def read(variable: Any) -> Any:
                if not is_literal(variable) and variable in known:
                    return known[variable]
                return next(constants) if _may_differ(variable) else variable.val

            for step in self.steps:
                known.update(
                    zip(
                        step.outvars,
                        apply_equation(step, list(map(read, step.invars))),
                        strict=True,
                    )
                )
            return read(self.jaxpr.outvars[0])

        return function


class _Part(NamedTuple):
    constvars: Any
    invars: Any
    eqns: Any
    outvars: Any


def _may_differ(constant: Any) -> bool:
    """Whole numbers in the code may be indices or sizes, and so are part of the template."""
    dtype = constant.aval.dtype
    return not is_literal(constant) or jnp.issubdtype(dtype, jnp.floating)


@functools.lru_cache(maxsize=4096)
def _template(jaxpr: Jaxpr, context: Hashable) -> Template:
    numbers = {variable: k for k, variable in enumerate(jaxpr.invars)}
    constants = []

    def varies(variable: Any) -> bool:
        return not is_literal(variable) and variable in numbers

    def name(variable: Any) -> Hashable:
        if varies(variable):
            return numbers[variable]
        if not _may_differ(variable):
            return variable.aval, digest(variable.val)
        constants.append(variable)
        return variable.aval.shape, variable.aval.dtype

    steps = []
    names = []
    for equation in jaxpr.eqns:
        if any(map(varies, equation.invars)):
            steps.append(equation)
            names.append((fingerprint_of_operation(equation).key, *map(name, equation.invars)))
            for variable in equation.outvars:
                numbers.setdefault(variable, len(numbers))
    return Template((context, *names, name(jaxpr.outvars[0])), jaxpr, steps, constants)
