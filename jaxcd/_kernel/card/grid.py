"""Where a card's threads start. It gives each *unit* of work to a thread or to a team."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcd._kernel.card.memory import WARP, TeamMemory, ThreadMemory, special_register
from jaxcd._kernel.compiler import Kernel, compile_jaxpr
from jaxcd._kernel.ir import Code, Unsupported, Value
from jaxcd._kernel.memory import CACHE_LINE
from jaxcd._trees import even_share

ENTRY = "jaxcd_grid"
# A block has 65,536 registers and a thread at most 255, so a block of this size can always start.
_LARGEST_TEAM = 256
_MOST_POINTERS = 512  # The parameters of a launch may take 4,096 bytes.
_MOST_BLOCKS = 2**14  # No card holds as many at once, so more would only take memory.


class Units(NamedTuple):
    size: int
    in_teams: bool
    most_bytes: int  # of scratch space. If that is too little for all units, they take turns.


class Grid(NamedTuple):
    """A module whose function `ENTRY` takes pointers to the operands and then to the results."""

    text: str
    used: list[int]
    results: list[jax.ShapeDtypeStruct]  # with a row for each unit, and then the scratch space
    blocks: int
    threads: int  # in each block


class _Block(NamedTuple):
    """A thread block. Its scratch space holds the team's arrays, and then those of each warp."""

    threads: int
    units: int  # that it works on at once
    team_bytes: int
    thread_bytes: int

    @property
    def scratch_bytes(self) -> int:
        return max(CACHE_LINE, self.team_bytes + self.threads * self.thread_bytes)


def grid_of(program: Any, units: Units) -> Grid:
    """Compile the program of one unit. Its first argument is the unit's number, as a uint32."""
    kernel, block = _for_teams(program) if units.in_teams else _for_threads(program, units.size)
    if block.scratch_bytes > units.most_bytes:
        raise Unsupported(f"{block.scratch_bytes:,} bytes of scratch space for each thread block")
    wanted = math.ceil(units.size / block.units)
    blocks = even_share(wanted, min(units.most_bytes // block.scratch_bytes, _MOST_BLOCKS))
    used = [k - 1 for k in kernel.used if k]
    results = [jax.ShapeDtypeStruct((units.size, *a.shape), a.dtype) for a in program.out_avals]
    results.append(jax.ShapeDtypeStruct((blocks, block.scratch_bytes), np.uint8))
    if (count := len(used) + len(results)) > _MOST_POINTERS:
        raise Unsupported(f"{count} arrays on a card, which has room for {_MOST_POINTERS}")
    text = _with_entry(kernel, block, blocks, units, [row.size for row in program.out_avals])
    return Grid(text, used, results, blocks, block.threads)


def _for_threads(program: Any, size: int) -> tuple[Kernel, _Block]:
    """Blocks of one warp spread few runs over the most multiprocessors."""
    threads = min(size, WARP)
    memory = ThreadMemory(Code(), threads)
    kernel = compile_jaxpr(program, memory)
    return kernel, _Block(threads, threads, 0, memory.scratch_bytes)


def _for_teams(program: Any) -> tuple[Kernel, _Block]:
    memory = TeamMemory(Code())
    kernel = compile_jaxpr(program, memory)
    threads = WARP * math.ceil(even_share(memory.most_runs, _LARGEST_TEAM) / WARP)
    return kernel, _Block(threads, 1, memory.scratch_bytes, memory.of_thread.scratch_bytes)


def _with_entry(
    kernel: Kernel, block: _Block, blocks: int, units: Units, row_sizes: list[int]
) -> str:
    """Return the module, with the loop that calls the kernel for each of a thread's units."""
    code = Code()
    code.declarations = kernel.code.declarations  # The two functions declare the same registers.
    own_block = special_register(code, "ctaid").cast(np.int64)
    thread = special_register(code, "tid").cast(np.int64)
    shared = _offset(code, "i8* %space", own_block * block.scratch_bytes)
    scratch = _offset(code, shared, thread / WARP * (WARP * block.thread_bytes) + block.team_bytes)
    spaces = [scratch, shared] if units.in_teams else [scratch]

    pointers = [f"{kind} %array{k}" for k, kind in enumerate(kernel.pointer_types)]
    parameters = [*pointers[0 in kernel.used :], "i8* %space"]
    operands = pointers[: len(kernel.used)]
    first = own_block * block.units + thread % block.units
    with code.counting(units.size, first, blocks * block.units) as unit:
        if 0 in kernel.used:
            operands[0] = "i32* " + code.on_stack("i32")
            code.lines.append(f"store {unit.cast(np.uint32)}, {operands[0]}")
        each = zip(pointers[len(operands) :], row_sizes, strict=True)
        rows = [_offset(code, pointer, unit * size) for pointer, size in each]
        code.lines.append(f"call void @run({', '.join([*operands, *rows, *spaces])})")

    code.declarations = {}
    entry = code.function(f"define ptx_kernel void @{ENTRY}({', '.join(parameters)}) convergent")
    return kernel.definition("nounwind convergent alwaysinline") + "\n" + entry


def _offset(code: Code, pointer: str, entries: Value) -> str:
    """Return a pointer some entries further on. Both have their type in front."""
    kind, _ = pointer.split("*")
    return f"{kind}* " + code.instruction(f"getelementptr {kind}, {pointer}, {entries}")
