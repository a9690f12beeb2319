"""Reading a jaxpr as a flat list of the operations that its results need."""

import collections
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxcd._compat.internals import in_lower_level, is_literal, opened
from jaxcd._compat.programs import called_program, primitives
from jaxcd._kernel import elementwise, expansions, views
from jaxcd._kernel.ir import Executor, Unsupported
from jaxcd._trees import is_key

# These return their operands. Some of them tell XLA or JAX's transformations something.
_IDENTITIES = frozenset(
    """copy copy_p device_put name optimization_barrier pcast pvary random_clone reshard stage
    stop_gradient""".split()
)
_DTYPES = frozenset(map(np.dtype, "bool f4 f8 i1 i2 i4 i8 u1 u2 u4 u8".split()))
_LONG_OPERATION = 10  # in instructions: about what an exponential takes
_MOST_ENTRIES = 2**31  # Vector lanes hold their places as int32.


class Variable:
    def __init__(self, aval: Any) -> None:
        self.aval = aval

    @property
    def shape(self) -> tuple[int, ...]:
        if math.prod(self.aval.shape) >= _MOST_ENTRIES:
            raise Unsupported(f"an array of shape {self.aval.shape}")
        return tuple(map(int, self.aval.shape))

    @property
    def dtype(self) -> np.dtype:
        dtype = self.aval.dtype
        if dtype.name == "key<fry>":
            return elementwise.KEY
        if dtype not in _DTYPES:
            raise Unsupported(f"the dtype {dtype.name}")
        return dtype


class Operation(NamedTuple):
    name: str
    params: dict[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]


class Body(NamedTuple):
    inputs: list[Variable]
    operations: list[Operation]
    outputs: list[Variable]
    reused: set[Variable]  # As formulas, their entries would be computed more than once.


def read(closed: Any, executor: Executor) -> Body:
    inputs = [Variable(variable.aval) for variable in opened(closed).invars]
    reader = _Reader(executor)
    outputs = reader.call(closed, inputs)
    operations = _needed(reader.operations, outputs)
    return Body(inputs, operations, outputs, _reused(operations, outputs))


def arithmetic_in(jaxpr: Any) -> int:
    """Return about how many instructions a program on scalars takes, apart from moving them."""
    moves = {
        *_IDENTITIES,
        *views.RULES,
        "concatenate",
        "convert_element_type",
        "reduce_sum",
        "stack",
    }
    names = (e.primitive.name for e in primitives(jaxpr) if called_program(e) is None)
    short = {*elementwise.CHEAP, "div", "integer_pow"}
    return sum(1 if name in short else _LONG_OPERATION for name in names if name not in moves)


def with_params(rule: Callable[..., Any], params: dict[str, Any], skip: int) -> dict[str, Any]:
    """Return the parameters that a rule names after its first `skip` arguments."""
    names = _named_by(rule, skip)
    return params if names is None else {name: params[name] for name in names if name in params}


@functools.cache
def _named_by(rule: Callable[..., Any], skip: int) -> list[str] | None:
    arguments = list(inspect.signature(rule).parameters.values())
    if arguments[-1].kind is inspect.Parameter.VAR_KEYWORD:
        return None
    return [a.name for k, a in enumerate(arguments) if k >= skip or a.kind is a.KEYWORD_ONLY]


class _Reader:
    """Inlines calls and expansions, and lists an operation only once for the same operands."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.operations: list[Operation] = []
        self._seen: dict[Hashable, list[Variable]] = {}

    def call(self, closed: Any, inputs: Sequence[Variable]) -> list[Variable]:
        jaxpr = opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self._constant(value, variable.aval)

        def find(atom: Any) -> Variable:
            return self._constant(atom.val, atom.aval) if is_literal(atom) else known[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, list(map(find, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(find, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, inputs: list[Variable]) -> list[Variable]:
        name = equation.primitive.name
        params = equation.params
        if name in _IDENTITIES or (name.startswith("reduce_") and params.get("axes") == ()):
            return inputs
        if (called := called_program(equation) or params.get("call")) is not None:
            return self.call(called, inputs)
        if platforms := params.get("branches_platforms"):
            fits = [names is None or self._executor.platform in names for names in platforms]
            return self.call(params["branches"][fits.index(True)], inputs[1:])
        if (expansion := _expansion_of(equation, self._executor)) is not None:
            named = functools.partial(expansion, **with_params(expansion, params, len(inputs)))
            return self.call(jax.make_jaxpr(named)(*(v.aval for v in equation.invars)), inputs)
        if equation.effects and name not in ("cond", "while"):
            raise Unsupported(name)
        return self._add(name, params, inputs, [variable.aval for variable in equation.outvars])

    def _constant(self, value: Any, aval: Any) -> Variable:
        if is_key(aval):
            words = np.asarray(jax.random.key_data(value), elementwise.KEY)
            value = words[..., 0] | (words[..., 1] << elementwise.KEY.type(32))
        array = np.asarray(value, None if is_key(aval) else aval.dtype)
        key = array.tobytes(), aval.shape, aval.dtype
        return self._add("constant", {"value": array}, [], [aval], key)[0]

    def _add(
        self,
        name: str,
        params: dict[str, Any],
        inputs: list[Variable],
        avals: list[Any],
        key: Hashable = None,
    ) -> list[Variable]:
        key = key or (name, *params.items(), *inputs)
        if key not in self._seen:
            self._seen[key] = [Variable(aval) for aval in avals]
            self.operations.append(Operation(name, params, inputs, self._seen[key]))
        return self._seen[key]


def _expansion_of(equation: JaxprEqn, executor: Executor) -> Callable[..., Any] | None:
    name = equation.primitive.name
    params = equation.params
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape:
        return expansions.batched_while
    if name == "reshape" and params["dimensions"] is not None:
        return lambda x: x.transpose(params["dimensions"]).reshape(params["new_sizes"])
    if (lower_level := in_lower_level(equation)) is not None:
        return lower_level
    # jaxcd's own primitives bring their expansions with them.
    usual = expansions.RULES.get(name) or getattr(equation.primitive, "in_a_kernel", None)
    in_a_team = expansions.TEAM_RULES.get(name) or getattr(equation.primitive, "in_a_team", usual)
    return in_a_team if executor is Executor.TEAM else usual


def _needed(operations: list[Operation], outputs: list[Variable]) -> list[Operation]:
    """A loop that has effects is kept, so that compiling it names them."""
    live = set(outputs)
    needed = []
    for operation in reversed(operations):
        bodies = [*operation.params.get("branches", ()), *operation.params.values()]
        if live.intersection(operation.outputs) or any(getattr(b, "effects", ()) for b in bodies):
            live.update(operation.inputs)
            needed.append(operation)
    return needed[::-1]


def _reused(operations: list[Operation], outputs: list[Variable]) -> set[Variable]:
    """Follow each variable to the loops that would compute it, if it stayed a formula.

    A loop that reads it through two views counts twice, and so does one that repeats it.
    """
    loops: dict[Variable, set[Hashable]] = collections.defaultdict(set)
    for number, variable in enumerate(outputs):
        loops[variable].add(("output", number))
    for number, operation in reversed(list(enumerate(operations))):
        own: set[Hashable] = set().union(*(loops[variable] for variable in operation.outputs))
        size = max((math.prod(variable.shape) for variable in operation.outputs), default=0)
        is_formula = operation.name in elementwise.RULES or operation.name in views.RULES
        if operation.name in views.RULES:
            own = {(number, loop) for loop in list(own)[:2]}
        elif len(own) > 1 or not is_formula:
            own = {number}
        for variable in operation.inputs:
            loops[variable] |= own
            is_repeated = is_formula and math.prod(variable.shape) < size
            if is_repeated or operation.name in ("cond", "while"):
                loops[variable].add(("again", number))
    return {variable for variable, found in loops.items() if len(found) > 1}
