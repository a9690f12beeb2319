"""The parts of JAX that are private or experimental, each behind one function.

Where a part is gone, its function falls back to something slower or more cautious. If there is no
such thing, it raises an error that names the part.
"""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
from jax.extend.core import Jaxpr, JaxprEqn

from jaxcd._trees import is_tracer


def _missing(part: str) -> RuntimeError:
    return RuntimeError(
        f"jaxcd needs {part}, which JAX {jax.__version__} does not have. Upgrade jaxcd, or install "
        "an older JAX."
    )


def experimental(module: str, name: str) -> Any:
    """Return a function of `jax.experimental`, or None if it is gone."""
    try:
        return getattr(importlib.import_module(f"jax.experimental.{module}"), name, None)
    except ImportError:
        return None


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr of a closed jaxpr. JAX 0.12 merged the two kinds of jaxpr into one."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def without_constants(closed: Any) -> Any:
    """Return the jaxpr with no reference to its constants' values, which a cache would keep."""
    if not hasattr(closed, "with_consts"):
        return closed.jaxpr
    return closed.with_consts([None] * len(closed.consts))


def closure_as_arguments(jaxpr: Jaxpr) -> Jaxpr:
    """Return the same program, with its constants as its first arguments."""
    arguments = [*jaxpr.constvars, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=("",) * len(arguments))
    return Jaxpr([], arguments, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def is_literal(variable: object) -> bool:
    return isinstance(variable, jax.extend.core.Literal)


def is_primitive(value: object) -> bool:
    return isinstance(value, jax.extend.core.Primitive)


def apply_equation(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Return the results of one equation of a jaxpr for these inputs."""
    if not hasattr(equation.primitive, "get_bind_params"):
        raise _missing("Primitive.get_bind_params")
    bound = equation.primitive.get_bind_params(equation.params)
    # Older releases return the functions that a call takes apart from its parameters.
    functions, bound = bound if isinstance(bound, tuple) else ([], bound)
    results = equation.primitive.bind(*functions, *inputs, **bound)
    return list(results) if equation.primitive.multiple_results else [results]


def eval_jaxpr(jaxpr: Jaxpr, constants: list[Any], *args: Any) -> list[Any]:
    if not hasattr(jax.core, "eval_jaxpr"):
        return jax.extend.core.jaxpr_as_fun(jax.extend.core.ClosedJaxpr(jaxpr, constants))(*args)
    return jax.core.eval_jaxpr(jaxpr, constants, *args)


def call_closed(closed: Any, *args: Any) -> list[Any]:
    return eval_jaxpr(opened(closed), closed.consts, *args)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many are its state."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    constants, state, _ = params["ft_in"].unpack()
    return len(constants), len(state)


def in_lower_level(equation: JaxprEqn) -> Callable[..., Any] | None:
    """Return the function that one of JAX's high-level primitives stands for, or else None."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    return lambda *operands: equation.primitive.to_lojax(*operands, **equation.params)


def with_leading_axes(aval: Any, sizes: Sequence[int], dropped: int = 0) -> Any:
    """Return the type of an array with these axes in front, in place of its first `dropped`."""
    sharding = aval.sharding
    spec = jax.sharding.PartitionSpec(*[None] * len(sizes), *sharding.spec[dropped:])
    return aval.update(shape=(*sizes, *aval.shape[dropped:]), sharding=sharding.update(spec=spec))


def cuda_folder() -> Path:
    """Return where XLA looks for libdevice: in the folder that JAX has found, or the usual one."""
    return Path(getattr(sys.modules.get("jax._src.lib"), "cuda_path", None) or "/usr/local/cuda")


def is_batch_tracer(value: object) -> bool:
    """Return whether `vmap` is known to be the innermost transformation of a value."""
    return hasattr(value, "batch_dim")


def under_transformation() -> bool:
    """Return whether the caller is inside `jit`, `vmap` or `grad`, even if no argument shows it."""
    state = getattr(jax.extend.core, "get_opaque_trace_state", None)
    state = state or getattr(jax.core, "get_opaque_trace_state", None)
    if state is None or not hasattr(jax.core, "eval_context"):
        return is_tracer(jax.numpy.zeros(()))  # This sees only `jit`.
    now = state()
    with jax.core.eval_context():
        return now != state()


def outside_transformations() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which operations on plain arrays run at once, even inside `jit`.

    `ensure_compile_time_eval` would also run those in the body of a loop, which JAX 0.7.2 cannot.
    """
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


def current_settings() -> dict[str, Hashable]:
    """Return JAX's settings as this thread sees them."""
    return {name: v for name, v in jax.config.values.items() if isinstance(v, Hashable)}


def trace_settings() -> Hashable:
    """Return the settings on which a traced program depends, or if JAX does not tell, all."""
    context = getattr(sys.modules.get("jax._src.config"), "trace_context", None)
    return context() if context else tuple(current_settings().values())


@contextlib.contextmanager
def settings_as(wanted: dict[str, Hashable]) -> Iterator[None]:
    """Give this thread the settings that another has. A `with` block sets them for one thread."""
    holders = getattr(jax.config, "_value_holders", {})
    with contextlib.ExitStack() as stack:
        for name, value in current_settings().items():
            if wanted.get(name, value) != value:
                setter = holders.get(name, getattr(jax, name.removeprefix("jax_"), None))
                if not callable(setter):
                    raise _missing(f"a way to set {name} in a thread")
                stack.enter_context(setter(wanted[name]))
        yield


def without_references(jaxpr: Jaxpr, constants: list[Any]) -> Callable[..., list[Any]] | None:
    """Return a program that uses `jax.new_ref` as a pure function of its leaves, if JAX can."""
    try:
        discharge = importlib.import_module("jax._src.state.discharge").discharge_state
        closed = jax.extend.core.ClosedJaxpr(jaxpr, constants)
        pure = (
            discharge(closed)
            if "closed_jaxpr" in inspect.signature(discharge).parameters
            else jax.extend.core.ClosedJaxpr(*discharge(jaxpr, constants))
        )
    except (ImportError, AttributeError, TypeError):
        return None
    return jax.extend.core.jaxpr_as_fun(pure)
