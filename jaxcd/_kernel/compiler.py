"""From a jaxpr to LLVM IR: a rule is applied to each operation, and arrays are updated in place.

A buffer may be overwritten only by the body that owns it, and only once no other value reads it.
A loop or a branch owns the buffers that it allocates, and those of the state that it is handed.
"""

import collections
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcd._kernel import elementwise, views, whole_arrays
from jaxcd._kernel.arrays import (
    Array,
    Blank,
    Buffer,
    Formula,
    Held,
    Index,
    Position,
    Stored,
    row_major,
    stored_dtype,
)
from jaxcd._kernel.card.memory import TeamMemory
from jaxcd._kernel.ir import Code, Unsupported, Value, type_name
from jaxcd._kernel.memory import Memory
from jaxcd._kernel.program import Body, Operation, Variable, read, with_params

_MOST_REPEATED = 2  # the cost of a formula that is repeated sooner than stored
_DEEPEST = 48  # formulas within formulas, each of which takes a few of Python's frames
_KNOWN = frozenset([*elementwise.RULES, *views.RULES, *whole_arrays.RULES])


class Kernel(NamedTuple):
    """A function `@run(arguments..., results..., scratch)` of pointers to arrays in row order."""

    code: Code
    parameters: str
    used: list[int]  # the numbers of the jaxpr's inputs that are its arguments
    pointer_types: list[str]  # of its arguments and results

    def definition(self, attributes: str) -> str:
        return self.code.function(f"define internal void @run({self.parameters}) {attributes}")


def compile_jaxpr(closed: Any, memory: Memory) -> Kernel:
    body = read(closed, memory.executor)
    code = memory.code
    needed = set(body.outputs).union(*(operation.inputs for operation in body.operations))
    used = [number for number, variable in enumerate(body.inputs) if variable in needed]
    body = body._replace(inputs=[body.inputs[number] for number in used])
    arrays = [
        Stored(_blank(code, variable), Buffer(f"%array{number}"), row_major(variable.shape))
        for number, variable in enumerate(body.inputs + body.outputs)
    ]
    _Frame(memory).run(body, arrays[: len(used)], arrays[len(used) :])
    types = [type_name(stored_dtype(array.dtype)) + "*" for array in arrays]
    parameters = [f"{kind} noalias %array{number}" for number, kind in enumerate(types)]
    return Kernel(code, ", ".join([*parameters, memory.parameters]), used, types)


def _blank(code: Code, variable: Variable) -> Blank:
    return Blank(code, variable.shape, variable.dtype)


class _Frame:
    """One body while it is compiled: the values that are still needed, and what it owns."""

    def __init__(self, memory: Memory, handed: Collection[Stored] = ()) -> None:
        self._memory = memory
        self._code = memory.code
        self._handed = {array.buffer for array in handed}
        self._live: dict[Variable, Array] = {}

    def run(self, body: Body, inputs: Sequence[Array], targets: Sequence[Stored]) -> None:
        """Compile the body, and leave its results in the targets."""
        memory = self._memory
        outer = memory.allocated
        memory.allocated = set()
        uses = collections.Counter(body.outputs)
        uses.update(variable for operation in body.operations for variable in operation.inputs)

        def define(variable: Variable, array: Array) -> None:
            if uses[variable]:
                self._live[variable] = memory.evaluated(array) if array.size == 1 else array

        for variable, array in zip(body.inputs, inputs, strict=True):
            define(variable, array)
        for operation in body.operations:
            operands = [self._live[variable] for variable in operation.inputs]
            uses.subtract(operation.inputs)
            for variable in operation.inputs:
                if not uses[variable]:
                    self._live.pop(variable, None)
            results = self._apply(operation, operands)
            for variable, array in zip(operation.outputs, results, strict=True):
                repeats = operation.name in elementwise.RULES and variable in body.reused
                if (repeats and array.cost > _MOST_REPEATED) or array.depth > _DEEPEST:
                    array = memory.evaluated(array)
                define(variable, array)
            if memory.allocated:
                read_later = set().union(*(array.buffers for array in self._live.values()))
                memory.release(memory.allocated - read_later)
        self._assign(targets, [self._live[variable] for variable in body.outputs])
        memory.release(set(memory.allocated))
        memory.allocated = outer

    def _apply(self, operation: Operation, operands: list[Array]) -> Sequence[Array]:
        name = operation.name
        results = [_blank(self._code, variable) for variable in operation.outputs]
        if name == "while":
            return self._while(operands, **operation.params)
        if name == "cond":
            return self._cond(results, operands, operation.params["branches"])
        if name == "jaxcd_threads":
            return self._threads(results, operands, **operation.params)
        if name not in _KNOWN:
            raise Unsupported(name)
        if not results[0].size:
            return [Held(self._code.constant(0, blank.dtype), blank.shape) for blank in results]
        if name in elementwise.RULES:
            return [self._elementwise(operation, k, operands) for k in range(len(results))]
        if name in views.RULES:
            return [self._view(operation, results[0], operands)]
        if name in whole_arrays.IN_PLACE:
            self._take_over(operands, 0)
        rule = whole_arrays.RULES[name]
        params = with_params(rule, operation.params, 2 + len(operands))
        return [rule(self._memory, results[0], *operands, **params)]

    def _elementwise(self, operation: Operation, number: int, operands: list[Array]) -> Array:
        result = _blank(self._code, operation.outputs[number])
        if operation.name == "bitcast_convert_type" and result.shape != operands[0].shape:
            raise Unsupported("bitcast_convert_type to another size")
        rule = elementwise.RULES[operation.name]
        params = operation.params and with_params(rule, operation.params, len(operands))

        def entries(index: Index) -> Value:
            found = rule(*[operand.entry(index) for operand in operands], **params)
            return found[number] if len(operation.outputs) > 1 else found

        if all(map(_is_uniform, operands)):
            return Held(entries(()), result.shape)
        cost = 1 if operation.name in elementwise.CHEAP else _MOST_REPEATED + 1
        formula = Formula(result, entries, operands, cost)
        fits = self._memory.fits_a_register(result.shape)
        return self._memory.evaluated(formula) if fits else formula

    def _view(self, operation: Operation, result: Array, operands: list[Array]) -> Array:
        name = operation.name
        moves_only = name not in ("gather", "iota", "random_unwrap", "random_wrap")
        if moves_only and _is_uniform(operands[0]):
            return Held(operands[0].entry(()), result.shape)
        if name == "reshape" and not views.only_moves_unit_axes(operands[0].shape, result.shape):
            strides = row_major(operands[0].shape)
            if not isinstance(operands[0], Stored) or operands[0].strides != strides:
                operands = [self._memory.stored(operands[0], strides)]
        rule = views.RULES[name]
        params = with_params(rule, operation.params, 1 + len(operands))
        return Formula(result, rule(result, *operands, **params), operands, int(name == "gather"))

    def _while(
        self,
        operands: list[Array],
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Stored]:
        fixed = cond_nconsts + body_nconsts
        operands[:fixed] = (self._once(x) if x.cost else x for x in operands[:fixed])
        state = [self._take_over(operands, k) for k in range(fixed, len(operands))]
        going = self._memory.allocate(Blank(self._code, (), np.dtype(bool)))

        def test() -> Value:
            inputs = operands[:cond_nconsts] + _renewed(state)
            _Frame(self._memory).run(self._read(cond_jaxpr), inputs, [going])
            return going.entry(())

        with self._code.while_true(test):
            inputs = operands[cond_nconsts:fixed] + _renewed(state)
            _Frame(self._memory, state).run(self._read(body_jaxpr), inputs, _renewed(state))
        return _renewed(state)

    def _cond(self, results: list[Blank], operands: list[Array], branches: Any) -> list[Stored]:
        """An operand that some branch returns as it is becomes that result, without a copy."""
        bodies = [self._read(branch) for branch in branches]
        handed: dict[int, Stored] = {}
        for body in bodies:
            for number, variable in enumerate(body.outputs):
                if number not in handed and variable in body.inputs:
                    place = 1 + body.inputs.index(variable)
                    if self._owns(operands[place]) and operands[place] not in handed.values():
                        handed[number] = self._take_over(operands, place)
        targets = [handed.get(k) or self._memory.allocate(like) for k, like in enumerate(results)]
        for number in self._code.branches(operands[0].entry(()), len(bodies)):
            frame = _Frame(self._memory, handed.values())
            frame.run(bodies[number], operands[1:], _renewed(targets))
        return _renewed(targets)

    def _threads(
        self, results: list[Blank], operands: list[Array], jaxpr: Any, size: int
    ) -> list[Stored]:
        """Each thread of a team computes its own rows of the results."""
        team = self._memory
        assert isinstance(team, TeamMemory)
        operands = [self._once(x) if x.cost else x for x in operands]
        targets = [team.in_scratch(like) for like in results]
        body = read(jaxpr, team.of_thread.executor)
        for number in team.for_each_run(size):
            rows = [target.row(Position.at(number)) for target in targets]
            _Frame(team.of_thread).run(body, [*operands, Held(number, ())], rows)
        return targets

    def _read(self, jaxpr: Any) -> Body:
        return read(jaxpr, self._memory.executor)

    def _once(self, array: Array) -> Array:
        """Compute a formula before a loop, which would else compute it on every trip."""
        computed = self._memory.evaluated(array)
        self._live = {name: computed if x is array else x for name, x in self._live.items()}
        return computed

    def _owns(self, array: Array) -> bool:
        owned = self._handed | self._memory.allocated
        return isinstance(array, Stored) and array.buffer in owned

    def _take_over(self, operands: list[Array], place: int) -> Stored:
        """Make an operand one that may be overwritten: itself if it can be, and else a copy.

        Smaller values that still read it, such as rows on their way back to it, are computed first.
        """
        array: Any = operands[place]
        others = [*self._live.values(), *operands[:place], *operands[place + 1 :]]
        readers = [other for other in others if other.buffers & array.buffers]
        if not self._owns(array) or any(reader.size >= array.size for reader in readers):
            array = operands[place] = self._memory.stored(array)
            return array
        apart = {reader: self._memory.evaluated(reader) for reader in dict.fromkeys(readers)}
        self._live = {variable: apart.get(value, value) for variable, value in self._live.items()}
        operands[:] = [apart.get(operand, operand) for operand in operands]
        return array

    def _assign(self, targets: Sequence[Stored], results: Sequence[Array]) -> None:
        """All results are written as if at once: one that reads a target is computed beforehand."""
        moves = [
            (target, result)
            for target, result in zip(targets, results, strict=True)
            if not (isinstance(result, Stored) and result.buffer is target.buffer)
        ]
        written = {target.buffer for target, _ in moves}
        ready = [self._memory.evaluated(x) if x.buffers & written else x for _, x in moves]
        for (target, _), result in zip(moves, ready, strict=True):
            self._memory.write(target, result)


def _is_uniform(array: Array) -> bool:
    return isinstance(array, Held) and array.value.width == 1


def _renewed(arrays: Sequence[Stored]) -> list[Any]:
    return [array.renewed() for array in arrays]
