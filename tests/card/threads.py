"""A card's kernel on the CPU, a thread at a time, with all its reads and writes checked.

A thread runs until its next barrier, and then the next one does. That order hides races, so they
are looked for in a log of the addresses.
"""

import ctypes
import itertools
import re

import greenlet
import numpy as np

from jaxcd._kernel import machine_code
from jaxcd._kernel.card.grid import ENTRY

_LOG_ENTRIES = 2**26
_SIZES = {"i8": 1, "i16": 2, "i32": 4, "float": 4, "i64": 8, "double": 8}
_RUNTIME = f"""
%State = type {{ i64, i64*, void (i32)* }}
@state = global %State zeroinitializer
@registers = global [3 x i32] zeroinitializer
define internal void @barrier(i32 %site) {{
  %wait = load void (i32)*, void (i32)** getelementptr (%State, %State* @state, i32 0, i32 2)
  call void %wait(i32 %site)
  ret void
}}
define internal void @note(i64 %address, i64 %kind) noinline {{
  %count = load i64, i64* getelementptr (%State, %State* @state, i32 0, i32 0)
  %log = load i64*, i64** getelementptr (%State, %State* @state, i32 0, i32 1)
  %place = and i64 %count, {_LOG_ENTRIES - 1}
  %at = getelementptr i64, i64* %log, i64 %place
  %shifted = shl i64 %address, 5
  %entry = or i64 %shifted, %kind
  store i64 %entry, i64* %at
  %next = add i64 %count, 1
  store i64 %next, i64* getelementptr (%State, %State* @state, i32 0, i32 0)
  ret void
}}
"""
_REGISTERS = ("tid", "ntid", "ctaid")
_Wait = ctypes.CFUNCTYPE(None, ctypes.c_int)


class _State(ctypes.Structure):
    _fields_ = [("count", ctypes.c_int64), ("log", ctypes.c_void_p), ("wait", _Wait)]


def _for_the_cpu(text):
    """Replace the card's intrinsics, and log each access to one of the launch's buffers."""
    in_buffers = {
        "%scratch",
        "%shared",
        *re.findall(r"%array\d+", text.split("ptx_kernel")[1].split("{")[0]),
    }
    lines = []
    for number, line in enumerate(text.replace("ptx_kernel ", "").splitlines()):
        if line.startswith("declare") and "nvvm" in line:
            continue
        if found := re.match(r"(%\w+) = call i32 @llvm.nvvm.read.ptx.sreg.(\w+)", line):
            place = f"[3 x i32], [3 x i32]* @registers, i32 0, i32 {_REGISTERS.index(found[2])}"
            line = f"{found[1]} = load volatile i32, i32* getelementptr ({place})"
        elif found := re.match(r"(%\w+) = (?:getelementptr|bitcast) .*?\* (%\w+)", line):
            in_buffers |= {found[1]} if found[2] in in_buffers else set()
        elif (found := re.search(r"(\w+)\* (%\w+), align", line)) and found[2] in in_buffers:
            kind = 2 * _SIZES[found[1]] + line.startswith("store")
            lines.append(f"%address{number} = ptrtoint {found[1]}* {found[2]} to i64")
            lines.append(f"call void @note(i64 %address{number}, i64 {kind})")
        lines.append(line.replace("@llvm.nvvm.barrier0()", f"@barrier(i32 {number})"))
    return _RUNTIME + "\n".join(lines)


class Kernel:
    def __init__(self, text):
        code = machine_code.object_code(_for_the_cpu(text))
        self._address, self._engine = machine_code.load(code, ENTRY)
        self._state = _State.from_address(self._engine.get_global_value_address("state"))
        registers = self._engine.get_global_value_address("registers")
        self._registers = (ctypes.c_int32 * len(_REGISTERS)).from_address(registers)
        self._wait = _Wait(lambda site: greenlet.getcurrent().parent.switch(site))

    def launch(self, blocks, threads, pointers, buffers):
        """`buffers` has the address, the bytes and whether it may be written, for each pointer."""
        log = np.empty(_LOG_ENTRIES, np.int64)
        self._state.count, self._state.log, self._state.wait = 0, log.ctypes.data, self._wait
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(pointers))(self._address)
        turns = []  # the block, the barriers passed, the thread and the log's length afterwards
        for block in range(blocks):
            team = [greenlet.greenlet(lambda: function(*pointers)) for _ in range(threads)]
            for phase in itertools.count():
                sites = set()
                for number, thread in enumerate(team):
                    self._registers[:] = number, threads, block
                    sites.add(thread.switch())
                    turns.append((block, phase, number, self._state.count))
                assert len(sites) == 1, "The threads wait at different barriers, and would hang."
                if sites == {None}:
                    break
        assert self._state.count <= _LOG_ENTRIES, "This launch is too long for the log."
        _check(log[: self._state.count], np.array(turns), np.array(sorted(buffers)))


def _check(log, turns, buffers):
    address, size, writes = log >> 5, (log & 31) >> 1, (log & 1).astype(bool)
    buffers = buffers[buffers[:, 1] > 0]
    start, length, writable = buffers[np.searchsorted(buffers[:, 0], address, "right") - 1].T
    assert ((start <= address) & (address + size <= start + length)).all(), "It leaves a buffer."
    assert not (address % size).any(), "An address is not aligned."
    assert writable[writes].all(), "An operand is overwritten."

    turn = np.repeat(np.arange(len(turns)), np.diff(turns[:, 3], prepend=0))
    order = np.flatnonzero(writable)
    order = order[np.argsort(address[order], kind="stable")]
    address, size, writes = address[order], size[order], writes[order]
    block, phase, thread, _ = turns[turn[order]].T
    is_new = np.diff(address, prepend=0) > 0
    assert writes[is_new].all(), "An entry is read before it is written."
    assert (np.diff(address)[is_new[1:]] >= size[:-1][is_new[1:]]).all(), "Entries overlap."
    assert not (np.diff(block) != 0)[~is_new[1:]].any(), "Two blocks use one entry."
    if len(address):
        firsts = np.flatnonzero(is_new | (np.diff(phase, prepend=0) != 0))
        is_shared = np.maximum.reduceat(thread, firsts) > np.minimum.reduceat(thread, firsts)
        assert not (is_shared & np.logical_or.reduceat(writes, firsts)).any(), "Two threads race."
