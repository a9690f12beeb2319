import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd._sampling import alias


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_alias_table_holds_the_distribution(dtype):
    rng, size = np.random.default_rng(0), 50_000
    sweep, prefixes = jax.jit(alias.sweep), jax.jit(alias.match_prefixes)
    for weights in (
        10 ** rng.uniform(-6, 0, size),
        np.ones(size),
        rng.integers(0, 3, size),
        np.append(np.ones(size - 1), 1e6),
        1 + 1e-7 * rng.normal(size=size),
    ):
        masses = alias.masses(jnp.asarray(weights, dtype))
        table = np.asarray(sweep(*masses))
        np.testing.assert_array_equal(prefixes(*masses), table)
        kept = table[:, 0] / 2**32
        implied = (kept + np.bincount(table[:, 1], 1 - kept, size)) / size
        assert np.abs(implied - weights / weights.sum()).sum() < (
            1e-6 if dtype == "float32" else 1e-9
        )
        assert not implied[weights == 0].any()
