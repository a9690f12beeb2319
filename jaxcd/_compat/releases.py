"""What the installed release of XLA can do."""

import functools

import jax


@functools.cache
def knows_option(name: str, value: bool | int) -> bool:
    """Return whether XLA takes this option, by compiling an empty program in about 10 ms."""
    try:
        _empty_program().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _empty_program() -> jax.stages.Lowered:
    return jax.jit(lambda: None).lower()
