"""A user's function as data: what it computes is static, and the arrays that it reads are leaves.

So a function that is written again compiles nothing new, one whose globals have changed is not
mistaken for its former self, and `grad` and `vmap` reach the values that it closes over.

The static part ends up in caches. It therefore holds no array of the user's, and holds the function
itself, which does, only weakly.
"""

import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.control import mesh_axes_of
from jaxcd._compat.inspection.closures import traced_openly
from jaxcd._compat.inspection.fingerprints import checksum, digest, fingerprint_of
from jaxcd._compat.internals import settings_as
from jaxcd._compat.programs import Program
from jaxcd._compat.settings import with_highest_precision
from jaxcd._trees import PyTree, is_key, is_traced, is_tracer, static, struct

# What JAX raises for code that is written with NumPy, `math` or Python's `if`.
NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)
USE_JAX = (
    "Write it with jax.numpy instead of numpy or math, and with jnp.where instead of if, min "
    "and max."
)
_CHANGED = (
    "A cost has to be traced again, because its problem {}. But a global or a closure that it "
    "reads has changed since the problem was built. Build the Problem again from new Blocks, or "
    "pass that value in params."
)


@dataclasses.dataclass(frozen=True, eq=False)
class _Source:
    """A holder for a function, since not every callable can be referred to weakly."""

    function: Callable[..., Any]


class _Description(NamedTuple):
    """How a function was traced, and a checksum that tells whether it has changed since."""

    shapes: tuple[PyTree, ...]
    x64: bool
    checksum: int


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A program. Functions with the same operations and the same rules share one of these."""

    program: Program
    takes: Hashable  # the structure, shapes and dtypes of the arguments that it was traced for
    # The integer arrays that the function reads, by their place in its closure. They are not
    # leaves, because `grad` refuses a pytree that has integer leaves.
    fixed: dict[int, Any]
    ready_made: Any  # what a cost from `jaxcd.costs` says of itself, or None
    # The place in the closure of the array that `with_constants_as_data` made, if there is one.
    constants_at: int | None
    description: _Description
    reads_tracer: bool
    is_outdated: bool = False  # whether it was unpickled after its function had changed
    sources: weakref.WeakSet[_Source] = dataclasses.field(default_factory=weakref.WeakSet)


_codes: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()
_lock = threading.Lock()


@struct
class Captured:
    """A callable pytree. Its leaves are the float arrays that the function read when traced."""

    closure: list[Any]
    code: Code = static()

    def __post_init__(self) -> None:
        # The code holds its functions only weakly. A copy with real arrays, as from `device_put`,
        # may outlive the original, so it keeps one of them alive.
        if all(isinstance(a, jax.Array | np.ndarray) and not is_tracer(a) for a in self.closure):
            vars(self)["_source"] = self._any_source()

    def __call__(self, *args: PyTree) -> Any:
        code = self.code
        closure = self.everything_read
        if self.takes(*args):
            return code.program(closure, *args)
        # A program holds for one kind of argument. For another, trace the function again, and
        # hand it the arrays that it read before.
        function = with_highest_precision(self._unchanged_function())
        program, read = traced_openly(function, *args, is_cost=True)
        if [a.shape for a in read] != [a.shape for a in closure]:
            return program(read, *args)
        return program(
            [old.astype(new.dtype) for old, new in zip(closure, read, strict=True)], *args
        )

    @property
    def arguments(self) -> int:
        return len(self.code.description.shapes)

    def __deepcopy__(self, _: Any) -> "Captured":
        return self  # Nothing in it can change.

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so the function is, along with its checksum."""
        code = self.code
        described = self.code.description
        return _unpickled, (self.function, described, code.ready_made, self.closure)

    @property
    def checksum(self) -> int | None:
        """A hash of its code for a study's identity, or None if it closed over a tracer."""
        return None if self.code.reads_tracer else self.code.description.checksum

    @property
    def function(self) -> Callable[..., Any] | None:
        """A function with this code, if one is still alive. It may read other arrays."""
        source = vars(self).get("_source") or self._any_source()
        return None if source is None else source.function

    @property
    def everything_read(self) -> list[Any]:
        """The closure, with the whole numbers that are part of the code in their places."""
        if self.code.is_outdated:
            raise ValueError(_CHANGED.format("was pickled"))
        fixed = self.code.fixed
        leaves = iter(self.closure)
        count = len(self.closure) + len(fixed)
        return [fixed[k] if k in fixed else next(leaves) for k in range(count)]

    @property
    def arrays_read(self) -> list[Any]:
        """The closure, without the numbers that were written in the code."""
        return [a for k, a in enumerate(self.closure) if k != self.code.constants_at]

    @property
    def jaxpr(self) -> Any:
        return self.code.program.jaxpr

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self.code.program.result

    def takes(self, *args: PyTree) -> bool:
        return _kinds(args) == self.code.takes

    def _unchanged_function(self) -> Callable[..., Any]:
        with _lock:
            functions = [source.function for source in self.code.sources]
        if not functions:
            raise TypeError(
                "A cost is called with other dtypes or shapes than it was traced for, and its "
                "function is gone. Build the Problem again, from data of the new kind."
            )
        for function in functions:
            if _captured_again(function, self.code.description, self.code.ready_made)[1]:
                return function
        raise ValueError(_CHANGED.format("is now used with other dtypes or shapes"))

    def _any_source(self) -> _Source | None:
        with _lock:
            return next(iter(self.code.sources), None)


def capture(
    function: Callable[..., Any],
    *shapes: PyTree,
    is_cost: bool = False,
    ready_made: Any = None,
    constants: Any = None,
) -> Captured:
    program, read = traced_openly(with_highest_precision(function), *shapes, is_cost=is_cost)
    fixed = {k: _own_copy(array) for k, array in enumerate(read) if not _is_leaf(array)}
    leaves = [array for array in read if _is_leaf(array)]
    place = next((k for k, array in enumerate(leaves) if array is constants), None)
    written = fingerprint_of(program.jaxpr).key, tuple((k, digest(a)) for k, a in fixed.items())
    takes = _kinds(shapes)
    reads_tracer = is_traced(read)
    source = _Source(function)
    key = written, program.outputs, takes, ready_made, place, reads_tracer
    with _lock:
        if (code := _codes.get(key)) is None:
            plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), shapes)
            description = _Description(plain, jax.config.jax_enable_x64, checksum(written))
            code = Code(program, takes, fixed, ready_made, place, description, reads_tracer)
            _codes[key] = code
        code.sources.add(source)
    # NumPy arrays are copied, because the user may change them in place later.
    closure = [a if isinstance(a, jax.Array) else jax.device_put(np.array(a)) for a in leaves]
    captured = Captured(closure, code)
    vars(captured)["_source"] = source
    return captured


def _captured_again(
    function: Callable[..., Any], before: _Description, ready_made: Any
) -> tuple[Captured, bool]:
    """Capture a cost as it was captured before. Also return whether its code is the same."""
    with settings_as({"jax_enable_x64": before.x64}):
        now = capture(function, *before.shapes, is_cost=True, ready_made=ready_made)
    return now, now.code.description.checksum == before.checksum


def _unpickled(
    function: Callable[..., Any], before: _Description, ready_made: Any, closure: list[Any]
) -> Captured:
    """A changed function raises only at its first use, so that the rest of the pickle loads."""
    now, is_same = _captured_again(function, before, ready_made)
    if is_same:
        restored = Captured(closure, now.code)
    else:
        restored = Captured(now.closure, dataclasses.replace(now.code, is_outdated=True))
    vars(restored)["_source"] = vars(now)["_source"]
    return restored


def _own_copy(array: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return array.copy() if is_key(array) else np.array(array)


def _is_leaf(array: Any) -> bool:
    return is_tracer(array) or jnp.issubdtype(array.dtype, jnp.floating)


def _kinds(args: PyTree) -> Hashable:
    """Inside a `shard_map` that checks them, a value's mesh axes are part of its type."""
    leaves, structure = jax.tree.flatten(args)

    def kind(leaf: Any) -> Hashable:
        axes = mesh_axes_of(leaf) if is_tracer(leaf) else frozenset()
        return jnp.shape(leaf), getattr(leaf, "dtype", None), axes

    return structure, tuple(map(kind, leaves))
