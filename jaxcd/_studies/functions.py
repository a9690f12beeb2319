"""The arguments of a study that users give as functions: metrics, and a start for each run."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.inspection.arguments import named_by
from jaxcd._compat.inspection.captured import NOT_JAX, USE_JAX, Captured, capture
from jaxcd._execution.binding import shapes_of_memory
from jaxcd._execution.method import Method
from jaxcd._problem.problem import Problem, conform, layout_of
from jaxcd._problem.reading.numbers import first_where
from jaxcd._problem.reading.points import count_points
from jaxcd._studies.starts import DrawnStarts, ListedStarts, OwnStarts
from jaxcd._trees import PyTree, is_traced, u32

Metrics = Mapping[str, Callable[..., PyTree]]


def as_metrics(metrics: Any, problem: Problem, method: Method) -> dict[str, Captured]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in metrics.items()
    ):
        raise TypeError(
            f"metrics must map names to functions of x, as in {{'first': lambda x: x[0]}}; got "
            f"{metrics!r:.80}."
        )
    return {
        name: _as_metric(f"metrics[{name!r}]", f, problem, method) for name, f in metrics.items()
    }


def _as_metric(name: str, function: Any, problem: Problem, method: Method) -> Captured:
    """Return it as a function of x, and of the memory if it names that."""
    x = layout_of(problem).abstract()
    if named_by(function, ["memory"], after=1):
        if (memory := shapes_of_memory(problem, method)) is not None:
            return _captured(
                name, lambda x, m: _as_real(function, x, memory=m), [x, memory], "x and memory"
            )
        if (asked := inspect.signature(function).parameters["memory"]).default is asked.empty:
            raise TypeError(f"{name} names memory, but {type(method).__name__} has no init_memory.")
    return _captured(name, functools.partial(_as_real, function), [x], "one argument, x")


def as_start(x0: Any, problem: Problem, run_ids: np.ndarray | None) -> PyTree | OwnStarts:
    """Return none, one checked x, or a start for each run."""
    layout = layout_of(problem)
    if x0 is None:
        return None
    if callable(x0):
        abstract = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        function = _captured(
            "x0", lambda key: conform(problem, x0(key), "x0(key)"), [abstract], "one argument, key"
        )
        return DrawnStarts(function)
    if run_ids is None or not count_points(layout, x0):
        return conform(problem, x0, "x0")
    points = conform(problem, x0, "x0", leading=(len(run_ids),))
    for leaf in [] if is_traced(points) else jax.tree.leaves(points):
        if (row := first_where(~np.isfinite(leaf))) is not None:
            raise ValueError(f"x0 is not finite in the start of run {run_ids[row]}.")
    return ListedStarts(points, np.asarray(run_ids[0], u32))


def _captured(
    name: str, function: Callable[..., Any], shapes: list[PyTree], argument: str
) -> Captured:
    try:
        return capture(function, *shapes)
    except NOT_JAX as error:
        raise TypeError(f"JAX cannot trace {name}. {USE_JAX}") from error
    except Exception as error:
        error.add_note(f"This came from {name}, which is called with {argument}.")
        raise


def _as_real(metric: Callable[..., PyTree], x: PyTree, **named: PyTree) -> PyTree:
    arrays = jax.tree.map(jnp.asarray, result := metric(x, **named))
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    leaves = jax.tree.leaves(arrays)
    if not leaves or not all(any(jnp.issubdtype(a.dtype, k) for k in kinds) for a in leaves):
        raise TypeError(f"A metric must return real numbers, got {result!r:.80}.")
    return arrays
