"""What jaxcd knows of JAX's operations, against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxcd._compat.inspection.operations import ENTRY_BY_ENTRY
from jaxcd._compat.inspection.separability import is_separable

# These move, combine or make entries, or control the program.
OTHERS = frozenset(
    """after_all all_gather all_to_all approx_top_k argmax argmin axis_index broadcast_in_dim
    concatenate cond conv_general_dilated create_token cumlogsumexp cummax cummin cumprod cumsum
    custom_linear_solve dce_sink device_put dot_general dynamic_slice dynamic_update_slice fft
    gather iota optimization_barrier pad pmax pmin ppermute psum ragged_all_to_all reduce
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum reduce_window
    reduce_window_max reduce_window_min reduce_window_sum reduce_xor reshape rev rng_bit_generator
    rng_uniform scan scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub
    select_and_gather_add select_and_scatter select_and_scatter_add sharding_constraint slice sort
    split squeeze stack stage tile top_k transpose unstack while""".split()
)


def test_every_primitive_of_lax_is_classified():
    """If this fails, JAX has a new one. Add it to `operations.py` if it acts entry by entry."""
    names = {getattr(lax, name).name for name in dir(lax) if name.endswith("_p")}
    assert not names - ENTRY_BY_ENTRY - OTHERS


FUNCTIONS = {
    jnp: "arcsinh cbrt exp2 floor i0 log10 log2 reciprocal sinc square",
    jax.nn: "celu elu gelu log_sigmoid mish relu silu softplus squareplus",
    special: "entr erfinv expit gamma gammaln i1 log_ndtr logit ndtr ndtri",
}


@pytest.mark.parametrize("module", FUNCTIONS, ids=lambda module: module.__name__)
def test_a_sum_of_entrywise_functions_is_separable_and_their_product_is_not(module):
    functions = [getattr(module, name) for name in FUNCTIONS[module].split()]
    for f in [*functions, lambda x: jnp.polyval(jnp.arange(4.0), x)]:
        for reduce, expected in ((jnp.sum, True), (jnp.prod, False), (lambda y: f(y.sum()), False)):  # noqa: B023
            program = jax.make_jaxpr(lambda x: reduce(f(x)))(np.ones(3))  # noqa: B023
            assert is_separable(program.jaxpr) == expected, f


def test_a_loop_that_passes_entries_on_mixes_them():
    def cost(x):
        return (lax.scan(lambda y, _: (y + y[::-1], None), x, length=2)[0] ** 2).sum()

    assert not is_separable(jax.make_jaxpr(cost)(np.ones(4)).jaxpr)
