"""A kernel on a core of a CPU, where the handler simply calls it."""

from typing import Any

import jax
import numpy as np

from jaxcd._kernel import handler
from jaxcd._kernel.compiler import compile_jaxpr
from jaxcd._kernel.ir import Code
from jaxcd._kernel.memory import Memory, Vectors

CPU = handler.Platform("cpu", "jaxcd_kernel")


def call_of(program: Any, vectors: Vectors) -> handler.Call:
    handler.registered(CPU)  # This also lets LLVM find the functions of C's library.
    memory = Memory(Code(), vectors)
    kernel = compile_jaxpr(program, memory)
    results = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.out_avals]
    results.append(jax.ShapeDtypeStruct((memory.scratch_bytes,), np.uint8))

    code = Code()
    arguments = []
    fields = handler.data_fields(code, len(kernel.used), len(results))
    for field, kind in zip(fields, [*kernel.pointer_types, "i8*"], strict=True):
        data = code.instruction(f"load i8*, i8** {field}")
        arguments.append(f"{kind} " + code.instruction(f"bitcast i8* {data} to {kind}"))
    code.lines.append(f"call void @run({', '.join(arguments)})")
    entry = code.function("define i8* @entry(%Frame* %frame) nounwind", "i8* null")
    text = kernel.definition("nounwind noinline") + "\n" + entry
    return handler.Call.of(CPU, text, kernel.used, results)
