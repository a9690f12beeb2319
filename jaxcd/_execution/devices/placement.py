"""Spreading runs over devices, which may belong to several hosts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcd._execution.job import Job, Results, Task, run_units
from jaxcd._machine import usable_cores
from jaxcd._trees import PyTree, as_row, is_key, is_traced, static, struct, u32, zeros_of

_AXIS = "runs"
_SPLIT = PartitionSpec(_AXIS)
_WHOLE = PartitionSpec()
_TASK = Task(_SPLIT, *[_WHOLE] * 5)


@struct
class Placement:
    """Where a job runs: on one device, or on a mesh.

    With a mesh, unit numbers, states and results have a leading axis with a row a device.
    """

    mesh: Mesh | None = static()
    device: Any = static()  # a local device that stands for all of them

    @classmethod
    def beside(cls, inputs: PyTree) -> "Placement":
        """Return the one device where JAX itself would compute with these arrays."""
        for leaf in jax.tree.leaves(inputs):
            if _is_committed(leaf):
                return cls(None, min(leaf.sharding.addressable_devices, key=lambda d: d.id))
        default = jax.config.jax_default_device
        chosen = isinstance(default, jax.Device)
        return cls(None, default if chosen else jax.local_devices(backend=default)[0])

    @classmethod
    def on(cls, devices: Any, inputs: PyTree) -> "Placement":
        if devices is None:
            single = cls.beside(inputs)
            local = jax.local_devices()
            pinned = jax.config.jax_default_device is not None or any(
                map(_is_committed, jax.tree.leaves(inputs))
            )
            if pinned or len(local) == 1 or local[0].platform == "cpu":
                return single
            devices = local
        listed = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
        if not listed or not all(isinstance(device, jax.Device) for device in listed):
            raise TypeError(
                f"devices must be a list of JAX devices or a Mesh, got {devices!r:.80}."
            )
        if len(set(listed)) < len(listed):
            raise ValueError("devices lists a device twice.")
        mesh = Mesh(np.array(listed), (_AXIS,))
        return cls(mesh, mesh.local_devices[0])

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def on_cpu(self) -> bool:
        return self.device.platform == "cpu"

    @property
    def spans_hosts(self) -> bool:
        return self.mesh is not None and len(self.mesh.local_devices) < self.mesh.size

    @property
    def threads(self) -> int:
        """One compiled loop uses one core, so the host's cores each get a thread."""
        if self.mesh is not None or not self.on_cpu:
            return 1
        return usable_cores()

    def gather(self, tree: PyTree) -> PyTree:
        """Return the arrays where `run_units` needs them."""
        if self.mesh is not None:
            return self.send(tree)
        spread = any(
            _is_committed(a) and a.devices() != {self.device} for a in jax.tree.leaves(tree)
        )
        return jax.device_put(tree, self.device) if spread else tree

    def deliver(self, results: PyTree) -> PyTree:
        """Return results from the host as JAX arrays, beside the inputs that they came from."""
        if is_traced(results):
            return jax.tree.map(jnp.asarray, results)
        as_usual = self.mesh is not None or self.device == self.beside(None).device
        return jax.device_put(results, None if as_usual else self.device)

    def send(self, tree: PyTree, split: bool = False) -> PyTree:
        """Give each device a copy of the arrays, or with `split` its row of them."""
        if self.mesh is None or is_traced(tree):
            return tree
        sharding = NamedSharding(self.mesh, _SPLIT if split else _WHOLE)

        def one(leaf: Any) -> Any:
            if is_key(leaf):
                data = one(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

        return jax.tree.map(one, tree)

    def arrange(self, units: Any, capacity: int, width: int) -> Any:
        """Deal unit numbers to the devices, `width` at a time, and pad each one's to `capacity`."""
        xp = jnp if is_traced(units) else np
        padded = xp.concatenate([units, xp.zeros(self.size * capacity - len(units), u32)])
        if self.mesh is None:
            return padded
        return padded.reshape(-1, self.size, width).swapaxes(0, 1).reshape(self.size, capacity)

    def by_unit(self, results: Results, width: int) -> Results:
        """Undo `arrange` on the results of a call, so that they have a row for each unit."""

        def rows(array: Any) -> Any:
            devices, capacity, *rest = array.shape
            dealt = array.reshape(devices, capacity // width, width, *rest).swapaxes(0, 1)
            return dealt.reshape(devices * capacity, *rest)

        return results if self.mesh is None else jax.tree.map(rows, results)

    def blank_states(self, shapes: PyTree, width: int) -> PyTree:
        """Return zeros for a group's states on each device."""
        leading = (width,) if self.mesh is None else (self.size, width)
        if self.on_cpu:
            return self.send(zeros_of(shapes, np, leading), split=True)
        # To send them to an accelerator might take longer than the whole study.
        there = self.device if self.mesh is None else NamedSharding(self.mesh, _SPLIT)
        return zeros_of(shapes, jnp, leading, device=there)

    @property
    def run_units(self) -> Callable[[Job, jax.Array, Task, PyTree], tuple[Results, PyTree]]:
        """A new function each time, so that JAX frees its programs once they are out of use."""
        if self.mesh is None:
            return functools.partial(run_units)
        return jax.shard_map(
            functools.partial(_on_device),
            mesh=self.mesh,
            in_specs=(_WHOLE, _WHOLE, _TASK, _SPLIT),
            out_specs=(_WHOLE, _SPLIT),
            check_vma=False,
        )


def _on_device(job: Job, key: jax.Array, task: Task, state: PyTree) -> tuple[Results, PyTree]:
    mine = task._replace(units=task.units[0])
    results, state = run_units(job, key, mine, jax.tree.map(lambda row: row[0], state))
    return lax.all_gather(results, _AXIS), as_row(state)


def _is_committed(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
