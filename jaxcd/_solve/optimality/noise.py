"""The rounding errors in the costs and in their slopes, which every verdict allows for.

ε times a number's size is too little where the user's formula cancels, as log(1 + x) does for a
tiny x, or saturates, as tanh does, or underflows. So the errors are bounded from the operations of
the cost itself. The certificate and the polish excuse that much of a slope, and the line search and
the tests of convexity and descent that much of a value. `placement.py` asks what it leaves of x.
"""

from jax import Array

from jaxcd._compat.caches import jitted
from jaxcd._compat.inspection.error_bounds import rounding_error
from jaxcd._model.flat import FlatProblem


@jitted
def slope_noise(flat: FlatProblem, x: Array) -> Array:
    """Return a bound on the error of each entry of the gradient."""
    return rounding_error(flat.gradient, x)


@jitted
def cost_noise(flat: FlatProblem, x: Array) -> Array:
    """Return a bound on the error of each block's cost."""
    return rounding_error(flat.costs, x)
