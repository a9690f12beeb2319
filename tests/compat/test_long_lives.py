"""What a process that lives long, or has threads or a container, needs."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Blocks, Problem
from jaxcd._compat import caches
from jaxcd._execution.devices.placement import Placement
from jaxcd._machine import cpu_quotas, memory_limits
from jaxcd._problem.blocks import cost_of
from tests.compat.test_captured import READING
from tests.oracles import quadratic


def alive(references):
    gc.collect()
    return sum(reference() is not None for reference in references)


@pytest.mark.slow
@pytest.mark.every_case
@pytest.mark.parametrize("name", ["jit", "with_forward_rule", "with_reverse_rule"])
def test_arrays_go_with_their_problems(name, key):
    def used(a):
        problem = Problem([READING[name](a), jnp.square], 10)
        problem.value([1, 1])
        if name == "jit":
            study = jaxcd.estimate(problem, key, 2, 2, metrics={"m": lambda x: a * x[0]})
            assert study.status.sum() == jaxcd.solve(problem).status == 0
        return weakref.ref(a)

    assert alive([used(jnp.array([a])) for a in (4.0, 9.0)]) == 0


@pytest.mark.slow
def test_no_tracer_is_kept(key, request):
    def gap(a, rate):
        problem = Problem([READING["with_forward_rule"](a), jnp.square], 10)
        method = jaxcd.Projected(optax.sgd(rate))
        return jaxcd.run(problem, key, 3, method=method, schedule="auto").values

    # JAX collects garbage after each trace, and need not go through what earlier tests have left.
    gc.freeze()
    request.addfinalizer(gc.unfreeze)
    with jax.checking_leaks():
        assert jax.eval_shape(gap, jnp.ones(1), 0.1).shape == (4,)


def test_only_recent_programs_are_kept(monkeypatch):
    def code_used(power):
        problem = Problem([lambda x: x**power, jnp.square])
        assert problem.value([1, 1]) == 2
        return weakref.ref(cost_of(problem.blocks[0]).code)

    monkeypatch.setattr(caches, "MOST_KEPT", 2)
    assert alive([code_used(power) for power in range(10, 22, 2)]) == 2


def test_a_copy_of_a_problem_keeps_its_function():
    rate = np.array([3.0])
    copy = jax.device_put(Problem(Blocks(lambda x, c: (rate * c * x**2).sum(), [1.0, 2])))
    gc.collect()
    assert jax.tree.map(lambda leaf: leaf.astype(np.float32), copy).value([1, 1]) == 9


def test_threads_have_the_settings_of_the_caller(key, monkeypatch, x64_off):
    monkeypatch.setattr(Placement, "threads", 2)
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    with enable_x64(True):
        study = jaxcd.estimate(quadratic([1, 1], [0, 2]), key, 3, 64)
        assert study.values.dtype == np.float64
        np.testing.assert_allclose(study.values[:, -1], 1)


def write_files(root, groups, files):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (root / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/user/job", {"user/job/cpu.max": "max 100000", "user/cpu.max": "250000 100000"}),
        (
            "3:cpu,cpuacct:/a",
            {f"cpu/{folder}cpu.cfs_period_us": "1000" for folder in ("", "a/")}
            | {"cpu/cpu.cfs_quota_us": "3000", "cpu/a/cpu.cfs_quota_us": "-1"},
        ),
    ],
)
def test_cpu_quotas_of_both_cgroup_versions(groups, files, tmp_path, monkeypatch):
    write_files(tmp_path, groups, files)
    assert list(cpu_quotas(tmp_path)) == [3]
    monkeypatch.setattr("jaxcd._machine._own_cpu_quotas", lambda: [1])
    assert Placement.beside(None).threads == 1


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/user/job", {"user/job/memory.max": "max", "user/memory.max": "4096"}),
        ("0::/", {"memory.max": "4096"}),
        (
            "5:cpu:/a\n4:memory:/docker/1",
            {"memory/memory.limit_in_bytes": "4096", "a/memory.max": "1"},
        ),
    ],
)
def test_memory_limits_of_both_cgroup_versions(groups, files, tmp_path):
    write_files(tmp_path, groups, files)
    assert list(memory_limits(tmp_path)) == [4096]
    assert list(memory_limits(tmp_path / "no proc, as on Windows")) == []
