"""The primitive that carries a function of one run, and means `vmap` of it.

On a CPU or an NVIDIA card it becomes one kernel. Its *reference* is a loop over tiles of runs, left
to XLA. That takes other devices, derivatives, `jax.export` and what the compiler has no rule for.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxcd._compat import control
from jaxcd._compat.internals import closure_as_arguments, eval_jaxpr, with_leading_axes
from jaxcd._compat.programs import depending_on, primitives, traced
from jaxcd._compat.settings import with_standard_settings
from jaxcd._kernel.card.grid import Units
from jaxcd._kernel.ir import Unsupported
from jaxcd._kernel.machine_code import vector_width
from jaxcd._kernel.memory import Vectors
from jaxcd._kernel.native import OnArrays, as_kernel
from jaxcd._kernel.threads import in_threads
from jaxcd._kernel.tiles import Advanced, in_tiles
from jaxcd._trees import PyTree, u32

T = TypeVar("T")
_FEWEST_LANES = 4  # With fewer runs than this, a vector's spare lanes cost more than it gains.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batching:
    """How runs may be grouped. No choice here changes a result by more than rounding."""

    dtype: np.dtype  # of most of the arithmetic
    schedule: str = "auto"  # or "kernel", which raises where it would fall back, or "scan"
    lanes: bool = False  # whether a kernel gives each run a lane of its vectors
    sweeps: bool = False  # the same, for the elements of a `vmap` that share their rows
    cpu_tile: int = 1  # the runs that the reference takes at once on a CPU
    device_tile: int = 2**31  # the runs that it takes at once on any other device
    card_bytes: int = 2**32  # the most scratch space that a kernel may take on a card
    on_cards: bool = True  # False for passes over long arrays, which XLA spreads over a whole card

    @property
    def width(self) -> int:
        return vector_width(self.dtype)

    @property
    def group(self) -> int:
        """The runs that a kernel advances together."""
        return self.width if self.lanes else 1


class _Axis(NamedTuple):
    """An axis of runs: the caller's own, or one that `vmap` has put in front of it."""

    size: int
    mapped: tuple[bool, ...]  # for each operand, whether it has this axis


class _Runs(NamedTuple):
    """The primitive's parameters. Its operands are a count, the closure, the state and rows."""

    jaxpr: Any  # Its results are the sums, the state and the outputs.
    batching: Batching
    closed_over: int
    states: int
    sums: int
    size: int | None  # of the caller's axis, or None for one run that has no axis
    outer: tuple[_Axis, ...] = ()  # from the innermost on

    @property
    def sizes(self) -> list[int]:
        return [self.size or 1, *(axis.size for axis in self.outer)]

    def results(self, depth: int | None = None) -> list[Any]:
        """Return their types, with the caller's axis and so many of the outer ones."""
        outer = self.sizes[1:][:depth][::-1]
        avals = [variable.aval for variable in self.jaxpr.outvars]
        own = [] if self.size is None else [self.size]
        return [with_leading_axes(a, outer + own * (k >= self.sums)) for k, a in enumerate(avals)]

    def apply(self, widths: Sequence[int], *operands: Array) -> list[Array]:
        """Compute the results, with a tile of each of these widths along each axis."""
        if len(widths) == 1:
            return self._over_own_axis(widths[0], *operands)
        axis = self.outer[len(widths) - 2]

        def one(_: list[Array], rows: list[Array]) -> Advanced:
            own = iter(rows)
            each = (next(own) if has else x for x, has in zip(operands, axis.mapped, strict=True))
            return Advanced([], self.apply(widths[:-1], *each), [])

        rows = list(itertools.compress(operands, axis.mapped))
        like = Advanced([], self.results(len(widths) - 2), [])
        return in_tiles(one, [], rows, like, widths[-1], None).outputs

    def _over_own_axis(self, width: int, count: Array, *operands: Array) -> list[Array]:
        closure = operands[: self.closed_over]
        if self.size is None:
            return eval_jaxpr(self.jaxpr, [], *closure)

        def parts(results: list[Any]) -> Advanced:
            end = self.sums + self.states
            return Advanced(results[self.sums : end], results[end:], results[: self.sums])

        def one(state: list[Array], rows: list[Array]) -> Advanced:
            return parts(eval_jaxpr(self.jaxpr, [], *closure, *state, *rows))

        own = list(operands[len(closure) :])
        like = parts([variable.aval for variable in self.jaxpr.outvars])
        found = in_tiles(one, own[: self.states], own[self.states :], like, width, count)
        return [*found.sums, *found.state, *found.outputs]

    def lanes(self) -> tuple[list[int], Vectors]:
        """Return the widths in a kernel, where at most one axis has lanes.

        A sweep comes first. Its elements read the same places, so that each read is one vector.
        """
        first_row = 1 + self.closed_over
        axes = [k for k, size in enumerate(self.sizes) if size >= _FEWEST_LANES]
        sweeps = [k for k in axes if k and not any(self.outer[k - 1].mapped[first_row:])]
        sweeps *= self.batching.sweeps
        chosen = (sweeps + axes * self.batching.lanes)[:1]
        widths = [self.batching.width if k in chosen else 1 for k in range(len(self.sizes))]
        return widths, Vectors(self.batching.width, across_first=bool(sweeps))

    def in_a_kernel(self, *operands: Array) -> list[Array]:
        return self.apply(self.lanes()[0], *operands)

    def one_run(self, number: Array, *operands: Array) -> list[Array]:
        """Return the results of one run, where all runs of all axes are numbered in row order."""

        def rows(arrays: Sequence[Array], mapped: Sequence[bool], place: Array) -> list[Array]:
            each = zip(arrays, mapped, strict=True)
            return [lax.dynamic_index_in_dim(x, place, 0, False) if has else x for x, has in each]

        for depth, axis in reversed(list(enumerate(self.outer, 1))):
            place, number = divmod(number, u32(math.prod(self.sizes[:depth])))
            operands = tuple(rows(operands, axis.mapped, place))
        count, *arrays = operands
        own = rows(arrays, [k >= self.closed_over for k in range(len(arrays))], number)
        results = eval_jaxpr(self.jaxpr, [], *own)
        sums = [jnp.where(number < count, x, 0) for x in results[: self.sums]]
        return sums + results[self.sums :]

    def from_rows(self, rows: Sequence[Array]) -> list[Array]:
        """Return the results, from a row for each run."""
        axes = self.sizes[::-1] if self.size else self.sizes[:0:-1]
        results = [x.reshape(*axes, *x.shape[1:]) for x in rows]
        sums = [x.sum(len(self.outer), x.dtype) for x in results[: self.sums]]
        return sums + results[self.sums :]

    def in_a_team(self, *operands: Array) -> list[Array]:
        rows = in_threads(lambda number: self.one_run(number, *operands), math.prod(self.sizes))
        return self.from_rows(rows)

    def kernel(self, platform: str, avals: Sequence[Any]) -> OnArrays:
        """On a card each run gets a thread, or a team of them if it has runs of its own inside."""
        if platform == "cpu":
            return as_kernel(self.in_a_kernel, avals, self.lanes()[1])
        if platform != "cuda":
            raise Unsupported("a device that is neither a CPU nor an NVIDIA card")
        inner = (each.params for each in primitives(self.jaxpr) if each.primitive is _primitive)
        in_teams = any(params["size"] for params in inner)
        units = Units(math.prod(self.sizes), in_teams, self.batching.card_bytes)
        call = as_kernel(self.one_run, avals, units)
        return lambda *operands: self.from_rows(call(*operands))

    @with_standard_settings
    def reference(self, tile: int, *operands: Array) -> list[Array]:
        """Code that has effects, or no rule for `vmap`, such as a callback, is run in turn."""
        widths = []
        for size in self.sizes:
            widths.append(1 if self.jaxpr.effects else max(1, min(size, tile)))
            tile //= widths[-1]
        try:
            return self.apply(widths, *operands)
        except NotImplementedError:
            return self.apply([1] * len(widths), *operands)


def advance_each(
    function: Callable[[PyTree, PyTree], Advanced],
    state: PyTree,
    rows: PyTree,
    batching: Batching,
    count: ArrayLike | None = None,
) -> Advanced:
    """Apply `function(state, row)` to each run. Both pytrees have a leading axis of runs.

    Runs beyond the first `count` add nothing to the sums, and their other results mean nothing.
    """
    state, rows = control.varying((state, rows))
    leaves = jax.tree.leaves((state, rows))
    size = len(leaves[0])

    def ordered(state: PyTree, row: PyTree) -> tuple[PyTree, ...]:
        found = control.varying(function(state, row))
        return found.sums, found.state, found.outputs

    one = jax.tree.map(lambda leaf: with_leading_axes(jax.typeof(leaf), (), 1), (state, rows))
    program, closure = traced(ordered, *one)
    sums, states, _ = (part.num_leaves for part in program.outputs.children())
    runs = _Runs(closure_as_arguments(program.jaxpr), batching, len(closure), states, sums, size)
    count = jnp.asarray(size if count is None else count, u32)
    sums, state, outputs = program.outputs.unflatten(_bind(count, *closure, *leaves, runs=runs))
    return Advanced(state, outputs, sums)


def map_each(
    function: Callable[[PyTree], T],
    rows: PyTree,
    batching: Batching,
    count: ArrayLike | None = None,
) -> T:
    """Return `vmap(function)(rows)`, or at least its first `count` rows."""
    found = advance_each(lambda _, row: Advanced((), function(row), ()), (), rows, batching, count)
    return found.outputs


def alone(function: Callable[[], T], batching: Batching) -> T:
    """Return `function()`. Under `vmap` it is the run of each element."""
    program, closure = traced(lambda: control.varying(function()))
    runs = _Runs(closure_as_arguments(program.jaxpr), batching, len(closure), 0, 0, None)
    return program.outputs.unflatten(_bind(u32(1), *closure, runs=runs))


def _lower(context: Any, *operands: Any, runs: _Runs, platform: str) -> Any:
    batching = runs.batching
    on_cpu = platform == "cpu"
    tile = batching.cpu_tile if on_cpu else batching.device_tile
    function: OnArrays = functools.partial(runs.reference, tile)
    try:
        if context.module_context.lowering_parameters.for_export:
            raise Unsupported("jax.export")
        if batching.schedule != "scan" and (on_cpu or batching.on_cards):
            function = with_standard_settings(runs.kernel)(platform, context.avals_in)
    except Unsupported as error:
        if batching.schedule == "kernel":
            raise refusal(str(error)) from None
    return mlir.lower_fun(lambda *arrays: tuple(function(*arrays)))(context, *operands)


def refusal(cause: str) -> Unsupported:
    return Unsupported(f"schedule='kernel' cannot take {cause}. Use 'auto', which falls back.")


def _batch(operands: Sequence[Array], axes: Sequence[int | None], runs: _Runs) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    outer = (*runs.outer, _Axis(size, tuple(axis is not None for axis in axes)))
    moved = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    results = _bind(*moved, runs=runs._replace(outer=outer))
    # What all elements share, such as the draws of a sweep, must stay one array for later loops.
    counted, *marked = outer[-1].mapped
    varies = [counted or flag for flag in depending_on(runs.jaxpr, marked)]
    each = zip(results, varies, strict=True)
    return [x if flag else x[0] for x, flag in each], [0 if flag else None for flag in varies]


def _differentiate(operands: Sequence[Array], tangents: Sequence[Any], runs: _Runs) -> Any:
    varied = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    if not varied:
        results = _bind(*operands, runs=runs)
        return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]

    def of_varied(*values: Array) -> list[Array]:
        given = dict(zip(varied, values, strict=True))
        return runs.reference(2**31, *(given.get(*each) for each in enumerate(operands)))

    return jax.jvp(of_varied, [operands[k] for k in varied], [tangents[k] for k in varied])


def _bind(*operands: ArrayLike, runs: _Runs) -> list[Array]:
    return _primitive.bind(*operands, **runs._asdict())


def _rule(function: Callable[..., T], **given: Any) -> Callable[..., T]:
    """JAX has the parameters one by one, so that whatever walks a program finds the jaxpr."""
    return lambda *args, **params: function(*args, runs=_Runs(**params), **given)


_primitive: Any = Primitive("jaxcd_runs")
_primitive.multiple_results = True
_primitive.def_impl(_rule(lambda *xs, runs: jax.jit(functools.partial(_bind, runs=runs))(*xs)))
_primitive.def_effectful_abstract_eval(_rule(lambda *_, runs: (runs.results(), runs.jaxpr.effects)))
_primitive.in_a_kernel = _rule(lambda *operands, runs: runs.in_a_kernel(*operands))
_primitive.in_a_team = _rule(lambda *operands, runs: runs.in_a_team(*operands))
batching.primitive_batchers[_primitive] = _rule(_batch)
ad.primitive_jvps[_primitive] = _rule(_differentiate)
mlir.register_lowering(_primitive, _rule(_lower, platform="cpu"), platform="cpu")
mlir.register_lowering(_primitive, _rule(_lower, platform="cuda"), platform="cuda")
mlir.register_lowering(_primitive, _rule(_lower, platform="other"))
