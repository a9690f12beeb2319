import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcd._compat.programs import primitives
from jaxcd._compat.resumable import Resumable, with_few_waits


@jax.jit
def collatz(n):
    def step(pair):
        return lax.cond(pair[0] % 2 == 0, lambda n: n // 2, lambda n: 3 * n + 1, pair[0]), pair[
            1
        ] + 1

    return lax.while_loop(lambda pair: pair[0] > 1, step, (n, 0 * n))[1]


def nested(n):
    """Loops in turn, in a loop, in one branch, and under vmap."""
    total = lax.while_loop(lambda t: t[0] <= n, lambda t: (t[0] + 1, t[1] + collatz(t[0])), (1, 0))[
        1
    ]
    return (
        total,
        lax.cond(n > 4, collatz, lambda n: -n, total),
        jax.vmap(collatz)(n + jnp.arange(3)),
    )


def in_python(n):
    def length(n):
        return 0 if n <= 1 else 1 + length(3 * n + 1 if n % 2 else n // 2)

    total = sum(map(length, range(1, n + 1)))
    return [total, length(total) if n > 4 else -total, [length(n + k) for k in range(3)]]


@pytest.mark.parametrize("trips", [1, 3])
def test_attempts_end_with_the_functions_own_result_and_then_start_afresh(trips):
    resumable = Resumable.of(nested, 1, trips=trips)
    attempt, paused = jax.jit(resumable.attempt), resumable.fresh()
    used = {equation.primitive.name for equation in primitives(jax.make_jaxpr(attempt)(paused, 1))}
    assert not used & {"while", "cond"}
    for n in (7, 3, 6):
        done, attempts = False, 0
        while not done:
            (result, done, paused), attempts = attempt(paused, n), attempts + 1
        assert [np.asarray(part).tolist() for part in result] == in_python(n)
        assert attempts > 1


def test_few_waits_give_the_same_number():
    assert with_few_waits(lambda: collatz(27), 16) == 111
