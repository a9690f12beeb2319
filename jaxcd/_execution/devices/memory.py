"""How much memory there is, and how much a run takes."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcd._compat.caches import by_shapes
from jaxcd._compat.programs import shapes_of
from jaxcd._execution.method import Method
from jaxcd._machine import host_bytes
from jaxcd._problem.problem import Problem, flat_of, one_block
from jaxcd._trees import byte_size


def device_bytes(device: jax.Device) -> int:
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] if "bytes_limit" in stats else host_bytes()


@by_shapes
def run_bytes(problem: Problem, method: Method) -> int:
    """Return the bytes of one run's state, its copies and the temporaries of recording."""
    x = problem.num_blocks * one_block(problem).size * one_block(problem).dtype.itemsize

    def own_state(problem: Problem, method: Method) -> Any:
        flat = flat_of(problem)
        x0 = jnp.zeros(flat.shape, flat.dtype)
        if (steps := method._block_steps(problem, flat)) is not None:
            return steps.rule.begin(flat, x0)
        return method.init(problem, jax.random.key(0), flat.layout.split(x0))

    return 3 * byte_size(shapes_of(own_state, problem, method)) + 3 * x


def refuse_if_larger(needed: int, available: int, what: str, cure: str) -> None:
    if needed > available:
        raise ValueError(
            f"{what} would need {needed / 2**30:,.1f} GB of memory, but there is only "
            f"{available / 2**30:,.1f} GB. {cure}"
        )
