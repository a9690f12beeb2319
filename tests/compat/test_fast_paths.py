"""Where a part of JAX is gone, jaxcd falls back to something slower. These tests then fail."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat import internals
from jaxcd._compat.host import on_host
from jaxcd._compat.inspection.operations import has_references, operation_names
from jaxcd._compat.options import knows_option, options_for
from jaxcd._compat.programs import traced


def operations(function, *args):
    return operation_names(traced(function, *args)[0].jaxpr)


def test_xla_knows_the_options_and_an_unknown_one_is_left_out():
    unoptimized = options_for(np.zeros(3))
    assert {"xla_backend_optimization_level", "xla_llvm_disable_expensive_passes"} <= {*unoptimized}
    assert "xla_cpu_use_fusion_emitters" in unoptimized or jax.__version_info__ >= (0, 12)
    assert not knows_option("xla_cpu_no_such_option", True)


def test_references_are_seen_and_taken_out():
    def doubled(x):
        held = jax.new_ref(x)
        held[...] *= 2
        return held[...]

    program, closure = traced(doubled, jnp.ones(2))
    assert has_references(program.jaxpr)
    pure = internals.without_references(program.jaxpr, closure)
    assert not has_references(traced(pure, jnp.ones(2))[0].jaxpr)


def test_the_host_reads_buffers_in_place():
    x = jnp.ones(2)
    assert "buffer_callback" in operations(lambda x: on_host(lambda a: (a,), (x,), x), x)


def test_only_settings_that_change_a_trace_tell_programs_apart():
    usual = internals.trace_settings()
    with jax.log_compiles():
        assert internals.trace_settings() == usual
    with jax.default_matmul_precision("highest"):
        assert internals.trace_settings() != usual


def test_vmap_is_noticed_though_no_argument_shows_it():
    seen = []
    jax.vmap(
        lambda x: seen.extend([internals.under_transformation(), internals.is_batch_tracer(x)])
    )(jnp.ones(2))
    assert seen == [True, True] and not internals.under_transformation()
