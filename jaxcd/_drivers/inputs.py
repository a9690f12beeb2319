"""Checking the arguments that all drivers take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._loops.placement import Placement
from jaxcd._methods.method import Method
from jaxcd._model.flat import FlatProblem
from jaxcd._problem.blocks import check_numbers, families_of
from jaxcd._problem.feasibility import check_reachable, check_start
from jaxcd._problem.problem import Problem, check_precision, check_size, conform, flat_of, one_block
from jaxcd._problem.reading.constraints import check_rows
from jaxcd._problem.reading.sum_bounds import check_sum_bounds
from jaxcd._status import Status
from jaxcd._trees import PyTree


def check_call(problem: Any, method: Any, x0: PyTree) -> PyTree:
    """Check what can be checked without numbers, and return x0 as arrays."""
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
    method.check(problem)
    check_size(problem)
    return None if x0 is None else conform(problem, x0, "x0")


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
    """The problem's status, or INVALID_INPUT if it is fine but something else is not valid.

    That several constraints clash shows only in a point that was `projected`, as NaN.
    """
    status = flat.status()
    if flat.has_rows and projected is not None:
        clash = (status == Status.SUCCESS) & jnp.isnan(projected.sum())
        status = jnp.where(clash, jnp.int32(Status.INFEASIBLE), status)
    return jnp.where((status == Status.SUCCESS) & ~valid, jnp.int32(Status.INVALID_INPUT), status)


def raise_for_input(status: Any, problem: Problem, x0: PyTree) -> None:
    """Turn an input's status into an error that names the cause."""
    if int(status) not in (Status.INVALID_INPUT, Status.INFEASIBLE):
        return
    for where, family in families_of(problem.blocks):
        check_numbers(family, where)
    check_sum_bounds({name: getattr(problem, name) for name in ("total", "at_least", "at_most")})
    for name, constraint in problem.constraints.items():
        check_rows(constraint, f"constraints[{name!r}]")
    flat = flat_of(problem)
    check_reachable(flat)
    if x0 is not None:
        check_start(flat, flat.layout.join(x0))
    raise ValueError(Status(int(status)).message)


def name_method(method: Method) -> str:
    name = repr(method)
    return (
        name
        if len(name) <= 80 and " at 0x" not in name and "Tracer" not in name
        else type(method).__name__
    )
