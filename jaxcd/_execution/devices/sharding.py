"""Letting each device of a mesh take its own part of a batch that `vmap` makes."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, PartitionSpec

from jaxcd._compat import control
from jaxcd._compat.derivatives import with_batch_first, with_derivatives_of
from jaxcd._compat.host import interrupts_restored
from jaxcd._compat.internals import is_batch_tracer, under_transformation
from jaxcd._compat.programs import traced
from jaxcd._compat.settings import standard_settings, with_standard_settings
from jaxcd._trees import is_tracer

P = ParamSpec("P")
T = TypeVar("T")


def device_by_device(driver: Callable[P, T]) -> Callable[P, T]:
    """Let each device take its own part of a batch that is spread over a mesh.

    Left to itself, XLA gives every device the whole of a loop over the batch, or makes the
    devices agree on every trip of a batched `while`.
    """

    @functools.wraps(driver)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with standard_settings(), interrupts_restored():
            return (transformed if under_transformation() else driver)(*args, **kwargs)

    def transformed(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        places = [k for k, leaf in enumerate(leaves) if is_tracer(leaf)]
        tracers = [leaves[k] for k in places]
        if not _free_axes(tracers) or kwargs.get("devices") is not None:
            return control.varying_only_as(tracers, driver(*args, **kwargs))

        def call(values: list[Any]) -> T:
            given = dict(zip(places, values, strict=True))
            args, kwargs = jax.tree.unflatten(structure, [given.get(*e) for e in enumerate(leaves)])
            # With explicit axes, new arrays must be made on the mesh to mix with those given.
            context = jax.sharding.get_abstract_mesh()
            mesh = _mesh_of(values)
            explicit = context.empty and AxisType.Explicit in mesh.axis_types
            with jax.sharding.use_abstract_mesh(mesh if explicit else context):
                return driver(*args, **kwargs)

        program, closure = traced(call, tracers)
        if any(is_tracer(value) for value in closure):
            return program(closure, tracers)  # the rule below could not reach those
        spread = custom_vmap(lambda values: program(closure, values))
        spread.def_vmap(functools.partial(_sharded_batch, call))
        if any(map(is_batch_tracer, tracers)):
            return spread(tracers)  # the rule applies at once, and leaves ordinary operations
        return with_derivatives_of(with_batch_first(call), spread)(tracers)

    return wrapped


@with_standard_settings
def _sharded_batch(call: Callable[..., T], size: int, batched: Any, values: list[Any]) -> Any:
    (varies,) = batched
    batch = jax.vmap(call, ([0 if flag else None for flag in varies],))
    rows = [value for value, flag in zip(values, varies, strict=True) if flag]
    specs = [jax.typeof(value).sharding.spec for value in rows]
    named = next((spec[0] for spec in specs if len(spec) and spec[0]), ())
    # The type does not show whether a batch uses an automatic axis, so it is taken to.
    automatic = [name for name, kind in _free_axes(rows).items() if kind == AxisType.Auto]
    axes = (named,) if isinstance(named, str) else tuple(named or automatic)
    mesh = _mesh_of(values)
    if axes and size % math.prod(mesh.shape[name] for name in axes) == 0:
        inputs = ([PartitionSpec(axes) if flag else PartitionSpec() for flag in varies],)
        batch = jax.shard_map(
            batch, mesh=mesh, in_specs=inputs, out_specs=PartitionSpec(axes), check_vma=False
        )
    results = jax.jit(batch)(values)
    return results, jax.tree.map(lambda _: True, results)


def _mesh_of(values: list[Any]) -> Any:
    meshes = [jax.typeof(value).sharding.mesh for value in values]
    return max(meshes, key=lambda mesh: len(mesh.axis_names))


def _free_axes(values: list[Any]) -> dict[str, AxisType]:
    """Return the axes of the values' mesh that no `shard_map` has taken."""
    if not values:
        return {}
    mesh = _mesh_of(values)
    kinds = zip(mesh.axis_names, mesh.axis_types, strict=True)
    return {name: kind for name, kind in kinds if kind != AxisType.Manual}
