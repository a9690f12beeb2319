"""NVIDIA's assembler takes every kernel, for a T4 and an H100. These fail if it is missing."""

import re

import numpy as np
import pytest
from jax import lax

import jaxcd
from benchmarks.registers import CARDS, assembled, ptx_of, ptx_of_case
from jaxcd._check import cases
from jaxcd._kernel.prefetch import prefetching
from jaxcd._kernel.runs import Batching, map_each
from tests.execution.test_one_loop import KINDS
from tests.kernel.test_elementwise import EXACT, ROUNDED, WHOLE, edges

pytestmark = pytest.mark.gpu_compiler


@pytest.mark.parametrize("number", range(10))
def test_each_method_stays_in_registers(number, x64_off):
    ptx = ptx_of_case(cases()[number])
    for architecture in CARDS.values():
        counts = assembled(ptx, architecture)
        assert counts.spilled_bytes == 0 and counts.stack_bytes < 512, counts
    # The assembler may fuse a sum that names no rounding, which would break compensated sums.
    assert b"add.rn.f" in ptx and not re.search(rb"\b(add|sub|mul)\.f(32|64)", ptx)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_study_assembles_in_float64(kind, key, monkeypatch):
    # A graph's constants come from the host, which cannot be called for a card that is not here.
    monkeypatch.setattr(
        "jaxcd._methods.accelerated.gamma_and_nu", lambda _, flat: flat.lipschitz[:2]
    )
    problem, method = KINDS[kind]()

    def study(problem):
        return jaxcd.estimate(problem, key, 999, 99, method=method, schedule="kernel").mean

    assert assembled(max(ptx_of(study, problem), key=len), "sm_75").stack_bytes < 4096


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int8, np.uint64])
def test_every_elementwise_rule_assembles_with_libdevice(dtype):
    functions = EXACT | ROUNDED | {"lgamma": lambda a, _: lax.lgamma(a)}
    functions = functions if np.dtype(dtype).kind == "f" else WHOLE

    def each(x):
        rows = prefetching([x], x.astype(np.uint32))
        return rows, [function(x, x[::-1]) for function in functions.values()]

    x = np.stack([edges(dtype)] * 2)
    (ptx,) = ptx_of(lambda x: map_each(each, x, Batching(np.dtype(dtype), "kernel")), x)
    assert b".extern" not in ptx
    assert assembled(ptx, "sm_75").registers > 16
