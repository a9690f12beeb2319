import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd._studies.resampling.systematic import resample, squared_cv

CHANCES = np.array([0.02, 0.43, 0, 0.05, 0.3, 0.2])


def test_each_run_has_its_share_of_children_and_the_weight_is_kept_on_average():
    weights, shifts = np.array([1.0, 2, 3, 4, 5, 6]), (np.arange(1000) + 0.5) / 1000
    parents, after = map(
        np.asarray,
        jax.vmap(resample, (None, None, 0, None))(
            jnp.asarray(weights), jnp.asarray(CHANCES), shifts, 6
        ),
    )
    children = (parents[..., None] == np.arange(6)).sum(1)
    np.testing.assert_allclose(children.mean(0), 6 * CHANCES, atol=1e-12)
    assert (np.abs(children - 6 * CHANCES) < 1).all()
    kept = [(after * (parents == run)).sum(1).mean() for run in range(6)]
    np.testing.assert_allclose(kept, weights * (CHANCES > 0))


def test_the_squared_cv_counts_the_effective_runs():
    assert squared_cv(jnp.array([0.5, 0.5, 0, 0, 0, 0]), 6) == pytest.approx(6 / 2 - 1)
