"""Checking the arguments that solving and studying share, with errors that name the cause."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._execution.devices.placement import Placement
from jaxcd._execution.method import Method, stamped
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import check_numbers, families_of
from jaxcd._problem.infeasibility import check_reachable
from jaxcd._problem.problem import (
    Problem,
    check_precision,
    check_size,
    conform,
    flat_of,
    for_a_plain_call,
    labels_of,
    layout_of,
    one_block,
)
from jaxcd._problem.reading.constraints import check_rows
from jaxcd._problem.reading.labels import Labels
from jaxcd._problem.reading.numbers import first_where
from jaxcd._problem.reading.points import check_finite
from jaxcd._problem.reading.sum_bounds import check_sum_bounds
from jaxcd._status import Status
from jaxcd._trees import PyTree


def check_call(
    problem: Problem, method: Method, x0: PyTree = None
) -> tuple[Problem, Method, PyTree]:
    """Check what needs no numbers, and return the three in the form that programs take."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {type(problem).__name__}. "
            "Write Problem(blocks, total)."
        )
    if one_block(problem).ndim > 1:
        raise ValueError("problem is a stack of problems. Map the call over it with jax.vmap.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object such as Pairwise(), got {method!r:.80}.")
    check_precision(problem)
    if (
        one_block(problem).dtype == np.float64
        and Placement.beside(problem).device.platform == "tpu"
    ):
        raise ValueError(
            "A TPU has no float64, and what it emulates lacks the range and the digits that the "
            "tolerances assume. Turn jax_enable_x64 off, or give the problem float32 params."
        )
    method, named = method._aligned_with(problem)
    # The user's own code may match something with the labels inside the program.
    plain = for_a_plain_call(named, with_labels=method._user_code() is not None)
    try:
        method = stamped(method, plain)
    finally:  # If its code fails because it does not suit the problem, this says so more clearly.
        method.check(problem)
    check_size(problem)
    method._before_a_call(plain)
    return plain, method, None if x0 is None else conform(named, x0, "x0")


def as_key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {key!r:.80}.")
    if key.ndim:
        raise ValueError(f"key must be one key, got shape {key.shape}. For many, use jax.vmap.")
    return key


def input_status(flat: FlatProblem, valid: Any, projected: Array | None = None) -> Array:
    """Return the problem's status, or INVALID_INPUT if something else is not valid.

    Rows that no point can meet show only in a point that was `projected`, as NaN.
    """
    status = flat.status()
    if flat.has_rows and projected is not None:
        infeasible = (status == Status.SUCCESS) & jnp.isnan(projected.sum())
        status = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), status)
    return jnp.where((status == Status.SUCCESS) & ~valid, jnp.int32(Status.INVALID_INPUT), status)


def raise_for_input(
    status: Any, problem: Problem, x0: PyTree, labels: Labels | None = None
) -> None:
    """Turn an input's status into an error that names the cause.

    `labels` are for a problem that has lost its own.
    """
    if int(status) not in (Status.INVALID_INPUT, Status.INFEASIBLE):
        return
    for where, family in families_of(problem.blocks):
        check_numbers(family, where)
    check_sum_bounds({name: getattr(problem, name) for name in ("total", "at_least", "at_most")})
    for name, constraint in problem.constraints.items():
        check_rows(constraint, f"constraints[{name!r}]")
    check_reachable(flat_of(problem), labels or labels_of(problem))
    if x0 is not None:
        check_start(problem, layout_of(problem).join(x0))
    raise ValueError(Status(int(status)).message)


def name_method(method: Method) -> str:
    name = repr(method)
    return (
        name
        if len(name) <= 80 and " at 0x" not in name and "Tracer" not in name
        else type(method).__name__
    )


def check_start(problem: Problem, x0: Array) -> None:
    if (flat := flat_of(problem)).can_start_at(x0):
        return
    check_finite(flat.layout, flat.layout.split(x0), "x0")
    if (block := first_where(flat.limits.clip(x0) != x0)) is not None:
        cause = f"{flat.layout.name_block(block)} is outside its limits"
    else:
        cause = flat.constraint.describe_violation(x0, labels_of(problem).of_prices)
    raise ValueError(f"x0 is infeasible: {cause}. Start from problem.project(x0).")
