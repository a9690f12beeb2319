"""Compiling for an NVIDIA card that is not there, and reading what its loops would launch.

It needs XLA's CUDA plugin but no driver: pip install ".[gpu-compiler]"
"""

import re
import sys
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

import jaxcd
from jaxcd._compat import control
from jaxcd._solve import search
from jaxcd._solve import solve as solving


class Card(NamedTuple):
    capability: tuple[int, int]
    multiprocessors: int
    shared_bytes: int  # of each multiprocessor, as are the threads
    threads: int
    bandwidth: int
    cache_bytes: int
    memory_bytes: int


CARDS = {
    "T4": Card((7, 5), 40, 2**16, 1024, 320 * 10**9, 4 * 2**20, 16 * 10**9),
    "A100": Card((8, 0), 108, 164 * 2**10, 2048, 1555 * 10**9, 40 * 2**20, 40 * 10**9),
}


def device_of(name):
    card = CARDS[name]
    info = f"""
        cuda_compute_capability {{ major: {card.capability[0]} minor: {card.capability[1]} }}
        core_count: {card.multiprocessors} fpus_per_core: 64 clock_rate_ghz: 1.4
        threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: {card.threads}
        shared_memory_per_core: {card.shared_bytes} shared_memory_per_block: {48 * 2**10}
        shared_memory_per_block_optin: {card.shared_bytes - 2**10}
        registers_per_core_limit: {2**16} registers_per_block_limit: {2**16}
        block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
        thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
        memory_bandwidth: {card.bandwidth} l2_cache_size: {card.cache_bytes}
        device_memory_size: {card.memory_bytes}"""
    target = f"""platform_name: "CUDA" device_description_str: "{name}"
        dnn_version_info {{ major: 9 }} gpu_device_info {{ {info} }}"""
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def compile_for(card, function, *args):
    there = jax.sharding.SingleDeviceSharding(device_of(card))

    def abstract(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there)

    return jax.jit(function).lower(*jax.tree.map(abstract, args)).compile()


class Counts(NamedTuple):
    """Of one pass through some code, with its loops of known length written out."""

    kernels: int = 0
    scatters: int = 0  # into floats: for scalar pairs, one is one step or one round of waves
    branches: int = 0  # each waits for the host
    largest_copy: int = 0  # in entries, beside a scatter
    loops: tuple = ()  # of unknown length: the counts of a trip, before which the host waits

    def plus(self, other, times=1):
        sums = (a + times * b for a, b in zip(self[:3], other[:3], strict=True))
        return Counts(*sums, max(self.largest_copy, other.largest_copy), self.loops + other.loops)

    @property
    def main_loop(self):
        """The innermost loop of unknown length that launches the most."""
        inner = [loop.main_loop for loop in self.loops]
        return max(inner, key=lambda loop: (loop.scatters > 0, loop.kernels), default=self)

    @property
    def depth(self):
        return max((1 + loop.depth for loop in self.loops), default=0)


def count(compiled):
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))

    def within(name):
        total, own, copies = Counts(), 0, [0]
        for line in bodies[name].splitlines():
            found = re.search(r" = (\(.*?\)|\S+) ([\w-]+)\(", line)
            shape, operation = found.groups() if found else ("", "")
            callees = re.findall(r"(?:body|calls|to_apply)=%([\w.-]+)", line)
            if operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                trip = within(callees[0])
                if trips:
                    total = total.plus(trip, int(trips[1]))
                else:
                    test = within(re.search(r"condition=%([\w.-]+)", line)[1])
                    total = total.plus(Counts(loops=(trip.plus(test),)))
            elif operation == "call":
                total = total.plus(within(callees[0]))
            elif operation == "conditional":
                total = total.plus(Counts(branches=1))
            elif operation in ("fusion", "copy", "custom-call", "sort"):
                code = bodies[callees[0]] if operation == "fusion" else line
                scatters = len(re.findall(r"= f\d+\S* scatter\(", code))
                total, own = total.plus(Counts(1, scatters)), own + scatters
                if re.search(r"(ROOT|^ +%\S+) .*= \S+ copy\(", code):
                    copies.append(_entries(shape))
        return total.plus(Counts(largest_copy=max(copies) if own else 0))

    return within(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def _entries(shape):
    size = 1
    for length in re.findall(r"\d+", re.search(r"\[(.*?)\]", shape)[1]):
        size *= int(length)
    return size


def waits_of(call):
    """How often a call that is side by side tests a loop of unknown length, counted on the CPU.

    The loops within a step are rewritten before they run, so only those of the drivers count.
    """
    tests, loop = [], control.while_loop

    def counting(going, body, state):
        def noted(state):
            jax.debug.callback(lambda: tests.append(None))
            return going(state)

        of_driver = sys._getframe(1).f_code.co_name in ("run_intervals", "with_few_waits")
        return loop(noted if of_driver else going, body, state)

    jax.clear_caches()  # traces from before lack the counter, and those from now must not stay
    with mock.patch.object(control, "while_loop", counting):
        jax.block_until_ready(jax.jit(lambda: call())())
        jax.effects_barrier()
    jax.clear_caches()
    return len(tests)


def solve_as_on_a_card(problem, **options):
    """The search that `solve` runs on an accelerator, traced anew."""
    method = options.get("method", jaxcd.PriceSearch())
    settings = solving._settings(problem, method, None, None)
    schedule = search.schedule_for_search(problem, method, on_cpu=False)
    arguments = problem, method, options.get("key"), options.get("x0"), settings
    return search.search(schedule, *arguments)[0]
