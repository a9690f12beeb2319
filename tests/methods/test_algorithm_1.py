"""The page with the paper's method is the reference, and every fast loop must match it."""

import jax
import numpy as np
import pytest

import jaxcd
from jaxcd._methods.pairwise import algorithm_1
from tests.oracles import flat, mixed_case, numpy_pair_steps

pytestmark = pytest.mark.optimized

STEPS = 25


def scheduled(schedule):
    return lambda problem, key, x0: jaxcd.run(problem, key, STEPS, x0=x0, schedule=schedule).x


def in_lanes(problem, key, x0):
    """Run 1 of a study folds its number into the key, so `reference` does that too."""
    study = jaxcd.estimate(problem, jax.random.key(0), STEPS, 9, x0=x0, keep_x=True)
    return jax.tree.map(lambda rows: rows[1], study.x)


def differentiated(problem, key, x0):
    return jax.jvp(lambda x0: jaxcd.run(problem, key, STEPS, x0=x0).x, (x0,), (x0,))[0]


def step_by_step(problem, key, x0):
    method = jaxcd.Pairwise()
    first = method.init(problem, key, x0)
    return jax.lax.fori_loop(0, STEPS, lambda _, state: method.step(problem, state), first).x


LOOPS = {name: scheduled(name) for name in ("in_turn", "side_by_side", "waves")}
LOOPS |= {loop.__name__: loop for loop in (in_lanes, differentiated, step_by_step)}


@pytest.mark.parametrize("options", [{}, {"limits": True, "weights": True}], ids=str)
def test_the_reference_is_the_plain_numpy_loop(options, key):
    case = mixed_case(**options)
    x, values = jax.jit(algorithm_1, static_argnums=2)(case.problem, key, STEPS, case.start)
    expected = numpy_pair_steps(case, jaxcd.sample_pairs(case.problem, key, STEPS))
    np.testing.assert_allclose(x, expected, rtol=1e-10)
    assert values[-1] == pytest.approx(case.value(expected))


@pytest.fixture(scope="module")
def halved_update():
    """A loop that did not call `Pairwise.update` would miss this change to it."""
    update = jaxcd.Pairwise.update

    def half_step(self, blocks, x):
        return jax.tree.map(lambda old, new: (old + new) / 2, tuple(x), update(self, blocks, x))

    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jaxcd.Pairwise, "update", half_step)
        yield


@pytest.mark.parametrize("loop", LOOPS)
def test_each_fast_loop_calls_its_update_on_its_draws(loop, key, halved_update):
    # No other test has these shapes, so no program with the changed update is left for one.
    problem, key = jaxcd.datasets.random_logistic(13, seed=1), jax.random.fold_in(key, 1)
    x0 = np.arange(13.0) - 6
    expected, _ = jax.jit(algorithm_1, static_argnums=2)(problem, key, STEPS, x0)
    np.testing.assert_allclose(flat(LOOPS[loop](problem, key, x0)), expected, rtol=1e-10)
