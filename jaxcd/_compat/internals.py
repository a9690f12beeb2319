"""The parts of JAX that are private or experimental, each behind one function.

Where a part is gone, its function falls back to something slower or more cautious. If there is no
such thing, it raises an error that names the part.
"""

import importlib
from typing import Any

import jax
import jax.extend.core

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


def opened(jaxpr: Any) -> Any:
    """Return the jaxpr without its constants. JAX 0.12 merged the two kinds of jaxpr into one."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_literal(variable: Any) -> bool:
    return isinstance(variable, jax.extend.core.Literal)


def apply_equation(equation: Any, inputs: list[Any]) -> list[Any]:
    """Return the results of one equation of a jaxpr for these inputs."""
    if not hasattr(equation.primitive, "get_bind_params"):
        raise _missing("Primitive.get_bind_params")
    bound = equation.primitive.get_bind_params(equation.params)
    # Older releases return the functions that a call takes apart from its parameters.
    functions, bound = bound if isinstance(bound, tuple) else ([], bound)
    results = equation.primitive.bind(*functions, *inputs, **bound)
    return list(results) if equation.primitive.multiple_results else [results]


def eval_jaxpr(jaxpr: Any, constants: list[Any], *args: Any) -> list[Any]:
    if not hasattr(jax.core, "eval_jaxpr"):
        return jax.extend.core.jaxpr_as_fun(jax.extend.core.ClosedJaxpr(jaxpr, constants))(*args)
    return jax.core.eval_jaxpr(jaxpr, constants, *args)


def source_of(rule: Any) -> str | None:
    """Return where a derivative rule is written, if JAX tells."""
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def is_batch_tracer(value: Any) -> bool:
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
