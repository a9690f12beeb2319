"""Compiling for an NVIDIA card that is not there.

It needs XLA's CUDA plugin but no driver: pip install ".[gpu-compiler]"
"""

from typing import NamedTuple

import jax
from jax.experimental import topologies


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
