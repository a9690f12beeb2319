"""What the handler calls on the host: it puts a kernel on XLA's stream, and does not wait."""

import ctypes
from typing import Any

from jaxcd._kernel import handler
from jaxcd._kernel.card import driver
from jaxcd._kernel.card.grid import Grid, Units, grid_of
from jaxcd._kernel.card.ptx import ptx_of
from jaxcd._kernel.ir import Code

# The globals are set when the module is loaded. XLA makes the stream's card the current one.
_LAUNCH = """
%Launch = type i32 (i8*, i32, i32, i32, i32, i32, i32, i32, i8*, i8**, i8**)
@kernel = global i8* null
@cuLaunchKernel_at = global %Launch* null
@cuGetErrorName_at = global i32 (i32, i8**)* null
declare i32 @snprintf(i8*, i64, i8*, ...)

define internal i8* @launch(%Frame* %frame, i32 %blocks, i32 %threads, i8** %parameters,
                            i8* %format, i8* %no_name) {
  %question = alloca %Stream
  %name_at = alloca i8*
  %message = alloca i8, i32 256
  %head = load %Frame, %Frame* %frame
  %api = extractvalue %Frame %head, 2
  %context = extractvalue %Frame %head, 3
  %fields = insertvalue %Stream { i64 32, i8* null, i8* null, i8* null }, i8* %context, 2
  store %Stream %fields, %Stream* %question
  %get_at = getelementptr %Api, %Api* %api, i32 0, i32 8
  %get = load i8* (%Stream*)*, i8* (%Stream*)** %get_at
  %refusal = call i8* %get(%Stream* %question)
  %has_stream = icmp eq i8* %refusal, null
  br i1 %has_stream, label %start, label %end
start:
  %answer = load %Stream, %Stream* %question
  %stream = extractvalue %Stream %answer, 3
  %kernel = load i8*, i8** @kernel
  %launch = load %Launch*, %Launch** @cuLaunchKernel_at
  %code = call i32 %launch(i8* %kernel, i32 %blocks, i32 1, i32 1, i32 %threads, i32 1, i32 1,
                           i32 0, i8* %stream, i8** %parameters, i8** null)
  %has_started = icmp eq i32 %code, 0
  br i1 %has_started, label %end, label %report
report:
  %get_name = load i32 (i32, i8**)*, i32 (i32, i8**)** @cuGetErrorName_at
  %naming = call i32 %get_name(i32 %code, i8** %name_at)
  %is_named = icmp eq i32 %naming, 0
  %given = load i8*, i8** %name_at
  %name = select i1 %is_named, i8* %given, i8* %no_name
  call i32 (i8*, i64, i8*, ...) @snprintf(i8* %message, i64 256, i8* %format, i32 %code, i8* %name)
  %error = call i8* @fail(%Frame* %frame, i8* %message)
  ret i8* %error
end:
  ret i8* %refusal
}
"""
_FAILURE = b"jaxcd's call of cuLaunchKernel failed with CUDA error %d %s\0"


def _link(engine: Any) -> None:
    def pointer(name: str) -> ctypes.c_void_p:
        return ctypes.c_void_p.from_address(engine.get_global_value_address(name))

    pointer("kernel").value = driver.kernel_of(ctypes.string_at(pointer("ptx").value or 0))
    for name in ("cuLaunchKernel", "cuGetErrorName"):
        function = getattr(driver.library(), name)
        pointer(f"{name}_at").value = ctypes.cast(function, ctypes.c_void_p).value


CARD = handler.Platform("CUDA", "jaxcd_card_kernel", _link)


def call_of(program: Any, units: Units) -> handler.Call:
    handler.registered(CARD)  # This also lets LLVM tell which functions C's library has.
    grid = grid_of(program, units)
    return handler.Call.of(CARD, _LAUNCH + _entry(grid), grid.used, grid.results)


def _entry(grid: Grid) -> str:
    """The driver takes the address of each parameter. Ours are in XLA's own structs already."""
    code = Code()
    code.declarations[f"@ptx = constant {code.data(ptx_of(grid.text) + bytes(1))}"] = None
    fields = handler.data_fields(code, len(grid.used), len(grid.results))
    parameters = code.on_stack("i8*", len(fields))
    for number, field in enumerate(fields):
        address = code.instruction(f"bitcast i8** {field} to i8*")
        place = code.instruction(f"getelementptr i8*, i8** {parameters}, i64 {number}")
        code.lines.append(f"store i8* {address}, i8** {place}")
    sizes = f"i32 {grid.blocks}, i32 {grid.threads}"
    texts = f"{code.data(_FAILURE)}, {code.data(bytes(1))}"
    error = code.instruction(
        f"call i8* @launch(%Frame* %frame, {sizes}, i8** {parameters}, {texts})"
    )
    return code.function("define i8* @entry(%Frame* %frame) nounwind", f"i8* {error}")
