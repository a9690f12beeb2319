import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd._sampling import alias


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_alias_table_holds_the_distribution(dtype):
    rng, size = np.random.default_rng(0), 50_000
    build = jax.jit(alias.alias_table)
    for weights in (
        10 ** rng.uniform(-6, 0, size),
        np.ones(size),
        rng.integers(0, 3, size),
        np.append(np.ones(size - 1), 1e6),
        1 + 1e-7 * rng.normal(size=size),
    ):
        table = np.asarray(build(jnp.asarray(weights, dtype)))
        kept = table[:, 0] / 2**32
        implied = (kept + np.bincount(table[:, 1], 1 - kept, size)) / size
        assert np.abs(implied - weights / weights.sum()).sum() < (
            1e-6 if dtype == "float32" else 1e-9
        )
        assert not implied[weights == 0].any()


def test_no_alias_is_out_of_range_where_division_is_inexact():
    """As on a GPU in float32, where w / w may come out just below 1."""

    class Inexact(np.ndarray):
        def __truediv__(self, other):
            return np.nextafter(np.asarray(self) / np.asarray(other), 0).view(Inexact)

        __itruediv__ = __truediv__

    masses = alias.masses(np.full(7, 0.3, np.float32).view(Inexact))
    table = np.asarray(alias.sweep(*masses))
    assert table[:, 1].max() < 7
    kept = table[:, 0] / 2**32
    np.testing.assert_allclose(kept + np.bincount(table[:, 1], 1 - kept, 7), 1, atol=1e-5)
