"""The bounds on rounding errors hold in float32, against SciPy's functions in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special as in_jax
from scipy import special

from jaxcd._compat.inspection.error_bounds import rounding_error
from jaxcd._kernel.runs import Batching, alone

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("x64_off")]
FIFTH_POWER = np.array([1, -5, 10, -10, 5, -1], np.float32)  # of x - 1, whose terms cancel


def in_a_loop(x):
    return lax.fori_loop(0, 3, lambda _, y: (y + 1000) - 1000, x)


def in_a_branch(x):
    return lax.cond(x.sum() > 0, lambda: (x + 1000) - 1000, lambda: x)


# Each has its exact form, and the ends of its range.
ELEMENTARY = {
    **{
        name: (getattr(jnp, name), getattr(np, name), -20, 20)
        for name in "exp exp2 expm1 tanh sinh cosh arcsinh arctan sin cos".split()
    },
    **{
        name: (getattr(jnp, name), getattr(np, name), 0, 99)
        for name in "log log2 log1p cbrt sqrt".split()
    },
    "arctanh": (jnp.arctanh, np.arctanh, -1, 1),
    "arccosh": (jnp.arccosh, np.arccosh, 1, 99),
    "logistic": (lax.logistic, special.expit, -30, 30),
    "power": (lambda x: x**1.5, lambda x: x**1.5, 0, 99),
    "erf": (lax.erf, special.erf, -6, 6),
    "erfc": (lax.erfc, special.erfc, -6, 9),
    "erf_inv": (lax.erf_inv, special.erfinv, -1, 1),
    "polyval": (lambda x: jnp.polyval(FIFTH_POWER, x), lambda x: (x - 1) ** 5, 0, 2),
    "loop": (in_a_loop, lambda x: x, 0, 2),
    "branch": (in_a_branch, lambda x: x, 0, 2),
}
SPECIAL = {
    "lgamma": (lax.lgamma, special.gammaln, 0, 50),
    "digamma": (lax.digamma, special.digamma, 0, 50),
    "trigamma": (lambda x: in_jax.polygamma(1, x), lambda x: special.polygamma(1, x), 0, 50),
    "i0e": (in_jax.i0e, special.i0e, 0, 30),
    "i1e": (in_jax.i1e, special.i1e, 0, 30),
    "gammainc": (lambda x: in_jax.gammainc(2.5, x), lambda x: special.gammainc(2.5, x), 0, 20),
    "ndtr": (in_jax.ndtr, special.ndtr, -9, 6),
}


def points(low, high, count=20_000):
    rng = np.random.default_rng(0)
    near = rng.uniform(max(low, -3), min(high, 3), count)
    x = np.r_[rng.uniform(low, high, count), near, np.exp(rng.uniform(-9, 0, count))].astype("f4")
    return x[(low < x) & (x < high)]


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize(
    ("functions", "schedule"), [(ELEMENTARY, "kernel"), (ELEMENTARY | SPECIAL, "scan")]
)
def test_no_error_exceeds_its_bound_and_no_bound_is_idle(functions, schedule):
    shares = {}
    for name, (function, exact, *ends) in functions.items():

        def both(x, function=function):
            batching = Batching(x.dtype, schedule)
            return alone(lambda: (function(x), rounding_error(function, x)), batching)

        found, bound = jax.jit(both)(x := points(*ends))
        shares[name] = (np.abs(np.asarray(found) - exact(x.astype(float))) / bound).max()
    # XLA may simplify the loop and the branch, which then have no error.
    idle = {name for name, share in shares.items() if share < 0.005} - {"loop", "branch"}
    assert not idle and not {name: float(share) for name, share in shares.items() if share > 1}
