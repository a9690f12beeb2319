"""A program for a CPU and one for other platforms, of which only the one that is needed is traced.

`lax.platform_dependent` traces both. An accelerator's schedule applies `vmap` to the user's code,
so that would refuse code that cannot be batched, such as a callback, although a CPU can run it. The
primitive here holds the other program as a function, and traces it only if it is ever lowered for
that platform, as by `jax.export`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxcd._compat import control
from jaxcd._compat.internals import current_settings, settings_as
from jaxcd._compat.programs import traced
from jaxcd._trees import is_traced

T = TypeVar("T")
_primitive = Primitive("jaxcd_by_platform")
_primitive.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class _Choice:
    """Two functions of a list of arrays. The default platform's is traced already."""

    cpu: Callable[[list[Any]], list[Any]]
    default: Callable[[list[Any]], list[Any]]
    results: list[Any]

    def both(self, *leaves: Any) -> list[Any]:
        return control.platform_dependent(list(leaves), cpu=self.cpu, default=self.default)


def platform_dependent_lazily(*args: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Call `cpu(*args)` or `default(*args)`.

    Whatever arrays one closes over, the other must too.
    """
    here, elsewhere = (cpu, default) if jax.default_backend() == "cpu" else (default, cpu)
    program, closure = traced(here, *args)
    (leaves, structure), settings = jax.tree.flatten(args), current_settings()

    def known(leaves: list[Any]) -> list[Any]:
        return jax.tree.leaves(program(closure, leaves))

    def other(leaves: list[Any]) -> list[Any]:
        with settings_as(settings):
            return jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, leaves)))

    pair = (known, other) if here is cpu else (other, known)
    choice = _Choice(*pair, [variable.aval for variable in program.jaxpr.outvars])
    # What belongs to the present trace could not be had later: its tracers, effects and mesh.
    in_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    if (
        is_traced(closure)
        or program.jaxpr.effects
        or in_mesh
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return jax.tree.unflatten(program.outputs, choice.both(*leaves))
    return jax.tree.unflatten(program.outputs, _primitive.bind(*leaves, choice=choice))


def _batch(leaves: Any, axes: Any, *, choice: _Choice) -> tuple[list[Any], list[int]]:
    cpu, default = (jax.vmap(f, (list(axes),)) for f in (choice.cpu, choice.default))
    results = platform_dependent_lazily(list(leaves), cpu=cpu, default=default)
    return results, [0] * len(results)


def _differentiate(leaves: Any, tangents: Any, *, choice: _Choice) -> tuple[list[Any], list[Any]]:
    if all(isinstance(tangent, ad.Zero) for tangent in tangents):
        results = _primitive.bind(*leaves, choice=choice)
        return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return jax.jvp(choice.both, tuple(leaves), tuple(map(ad.instantiate_zeros, tangents)))


_primitive.def_impl(lambda *leaves, choice: jax.jit(choice.both)(*leaves))
_primitive.def_abstract_eval(lambda *_, choice: choice.results)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *a, choice: choice.cpu(list(a))), "cpu")
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *a, choice: choice.default(list(a))))
