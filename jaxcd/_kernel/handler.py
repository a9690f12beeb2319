"""The one function through which XLA calls every kernel of a platform.

A handler cannot be unregistered. So a call carries its kernel's machine code as an attribute, and
the handler keeps a few kernels loaded. The code then lives just as long as XLA's program does, and
is the same in the next process, as JAX's persistent cache needs.
"""

import base64
import ctypes
import functools
import hashlib
import itertools
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcd._kernel import machine_code
from jaxcd._kernel.ir import Code

SLOTS = 64  # kernels that stay loaded
_NAME_BYTES = 8  # An attribute begins with a hash of the code that follows.

# The structs of xla/ffi/api/c_api.h, as far as they are read here, and the way to report an error.
_INTERFACE = """
%Extension = type { i64, i32, i8*, %Metadata* }
%Metadata = type { i64, { i64, i8*, i32, i32 }, i32 }
%Buffer = type { i64, i8*, i32, i8* }
%Buffers = type { i64, i8*, i64, i8*, %Buffer** }
%Span = type { i64*, i64 }
%Attributes = type { i64, i8*, i64, i8*, i8*, %Span** }
%Error = type { i64, i8*, i8*, i32 }
%Stream = type { i64, i8*, i8*, i8* }
%Api = type {
  i64, i8*, { i64, i8*, i32, i32 }, i8*, i8* (%Error*)*, i8*, i8*, i8*, i8* (%Stream*)*
}
%Frame = type { i64, %Extension*, %Api*, i8*, i32, %Buffers, %Buffers, %Attributes }
%Slot = type { i64, i64, i8* (%Frame*)* }

define internal i8* @fail(%Frame* %frame, i8* %message) {  ; The code 13 is XLA's INTERNAL.
  %error = alloca %Error
  %fields = insertvalue %Error { i64 28, i8* null, i8* null, i32 13 }, i8* %message, 2
  store %Error %fields, %Error* %error
  %head = load %Frame, %Frame* %frame
  %api = extractvalue %Frame %head, 2
  %create_at = getelementptr %Api, %Api* %api, i32 0, i32 4
  %create = load i8* (%Error*)*, i8* (%Error*)** %create_at
  %created = call i8* %create(%Error* %error)
  ret i8* %created
}
"""
_FAILURE = "jaxcd could not load a kernel, or was interrupted while it did."
_HANDLER = """
@slots = global [$slots x %Slot] zeroinitializer
@loader = global i8 (i64*, i64)* null
@failure = private constant [$length x i8] c"$failure\\00"

define i8* @handler(%Frame* %frame) {
  %head = load %Frame, %Frame* %frame
  %extension = extractvalue %Frame %head, 1
  %is_plain = icmp eq %Extension* %extension, null
  br i1 %is_plain, label %find, label %extended
extended:  ; An extension of type 1 asks for the version of the interface that we were written for.
  %type_at = getelementptr %Extension, %Extension* %extension, i32 0, i32 1
  %type = load i32, i32* %type_at
  %is_question = icmp eq i32 %type, 1
  br i1 %is_question, label %answer, label %find
answer:
  %metadata_at = getelementptr %Extension, %Extension* %extension, i32 0, i32 3
  %metadata = load %Metadata*, %Metadata** %metadata_at
  %major = getelementptr %Metadata, %Metadata* %metadata, i32 0, i32 1, i32 2
  %minor = getelementptr %Metadata, %Metadata* %metadata, i32 0, i32 1, i32 3
  %traits = getelementptr %Metadata, %Metadata* %metadata, i32 0, i32 2
  store i32 $major, i32* %major
  store i32 $minor, i32* %minor
  store i32 0, i32* %traits
  ret i8* null
find:
  %attributes = extractvalue %Frame %head, 7, 5
  %span_at = load %Span*, %Span** %attributes
  %span = load %Span, %Span* %span_at
  %text = extractvalue %Span %span, 0
  %name = load i64, i64* %text, align 1
  br label %look
look:
  %number = phi i64 [0, %find], [0, %missing], [%next, %onward]
  %name_at = getelementptr [$slots x %Slot], [$slots x %Slot]* @slots, i64 0, i64 %number, i32 0
  %seen = load atomic i64, i64* %name_at seq_cst, align 8
  %may_match = icmp eq i64 %seen, %name
  br i1 %may_match, label %hold, label %onward
hold:  ; A slot is not reused while it has users, so its name is read again once we are one.
  %users = getelementptr [$slots x %Slot], [$slots x %Slot]* @slots, i64 0, i64 %number, i32 1
  atomicrmw add i64* %users, i64 1 seq_cst
  %held = load atomic i64, i64* %name_at seq_cst, align 8
  %matches = icmp eq i64 %held, %name
  br i1 %matches, label %call, label %let_go
call:
  %entry_at = getelementptr [$slots x %Slot], [$slots x %Slot]* @slots, i64 0, i64 %number, i32 2
  %entry = load i8* (%Frame*)*, i8* (%Frame*)** %entry_at
  %error = call i8* %entry(%Frame* %frame)
  atomicrmw sub i64* %users, i64 1 seq_cst
  ret i8* %error
let_go:
  atomicrmw sub i64* %users, i64 1 seq_cst
  br label %onward
onward:
  %next = add i64 %number, 1
  %has_more = icmp ult i64 %next, $slots
  br i1 %has_more, label %look, label %missing
missing:
  %loader = load i8 (i64*, i64)*, i8 (i64*, i64)** @loader
  %size = extractvalue %Span %span, 1
  %outcome = call i8 %loader(i64* %text, i64 %size)
  %is_loaded = icmp eq i8 %outcome, 1
  br i1 %is_loaded, label %look, label %fail
fail:
  %failed = call i8* @fail(%Frame* %frame, i8* bitcast ([$length x i8]* @failure to i8*))
  ret i8* %failed
}
"""


class _Slot(ctypes.Structure):
    _fields_ = [("name", ctypes.c_uint64), ("users", ctypes.c_int64), ("entry", ctypes.c_void_p)]


class Platform(NamedTuple):
    name: str  # as XLA spells it
    target: str  # the handler's name
    link: Callable[[Any], None] = lambda engine: None  # completes a module that has been loaded


class _Handler:
    """A registered handler, and the kernels in its slots. The oldest idle one makes way."""

    def __init__(self, platform: Platform) -> None:
        self._link = platform.link
        header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text()
        version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
        known = {"slots": SLOTS, "failure": _FAILURE, "length": len(_FAILURE) + 1}
        known |= {part.lower(): number for part, number in version.items()}
        text = re.sub(r"\$([a-z]+)", lambda found: str(known[found[1]]), _INTERFACE + _HANDLER)
        self.address, self._engine = machine_code.load(machine_code.object_code(text), "handler")
        self._slots = (_Slot * SLOTS).from_address(self._engine.get_global_value_address("slots"))
        self._engines: list[Any] = [None] * SLOTS
        self._turns = itertools.cycle(range(SLOTS))
        self._lock = threading.RLock()
        signature = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.c_size_t)
        self._loader = signature(lambda *span: self.load(ctypes.string_at(*span)))
        loader = ctypes.c_void_p.from_address(self._engine.get_global_value_address("loader"))
        loader.value = ctypes.cast(self._loader, ctypes.c_void_p).value
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(self.address))
        jax.ffi.register_ffi_target(platform.target, capsule, platform.name)

    def load(self, attribute: bytes) -> bool:
        name = ctypes.c_uint64.from_buffer_copy(attribute).value
        with self._lock:
            if all(slot.name != name for slot in self._slots):
                code = base64.b64decode(attribute[_NAME_BYTES:])
                entry, engine = machine_code.load(code, "entry")
                self._link(engine)
                number = next(filter(self._vacate, self._turns))
                self._slots[number].entry = entry
                self._engines[number] = engine
                self._publish(self._slots[number], name)
        return True

    def _vacate(self, number: int) -> bool:
        """Take a slot's name away first, so that no one can become its user afterwards."""
        slot = self._slots[number]
        name = slot.name
        self._publish(slot, 0)
        if not slot.users:
            return True
        self._publish(slot, name)
        return False

    @staticmethod
    def _publish(slot: _Slot, name: int) -> None:
        """Locks order memory: other cores see earlier writes first, and this before later reads."""
        with threading.Lock():
            slot.name = name
        with threading.Lock():
            pass


_first_use = threading.Lock()
_handler = functools.cache(_Handler)


def registered(platform: Platform) -> _Handler:
    with _first_use:
        return _handler(platform)


def data_fields(code: Code, operands: int, results: int) -> list[str]:
    """Return where `%frame` keeps the address of each operand, and then of each result."""
    head = code.instruction("load %Frame, %Frame* %frame")
    fields = []
    for member, count in ((5, operands), (6, results)):
        buffers = code.instruction(f"extractvalue %Frame {head}, {member}, 4")
        for number in range(count):
            place = code.instruction(f"getelementptr %Buffer*, %Buffer** {buffers}, i64 {number}")
            buffer = code.instruction(f"load %Buffer*, %Buffer** {place}")
            fields.append(
                code.instruction(f"getelementptr %Buffer, %Buffer* {buffer}, i32 0, i32 3")
            )
    return fields


class Call(NamedTuple):
    """A compiled kernel, as a function of arrays that a JAX program can call."""

    target: str
    attribute: str
    used: list[int]  # the numbers of the operands that it reads
    results: list[jax.ShapeDtypeStruct]  # XLA allocates the scratch space, as the last of these.

    @classmethod
    def of(
        cls, platform: Platform, text: str, used: list[int], results: Sequence[jax.ShapeDtypeStruct]
    ) -> "Call":
        """Compile and load a module with `i8* @entry(%Frame*)`, which returns an error or null."""
        code = base64.b64encode(machine_code.object_code(_INTERFACE + text))
        attribute = base64.b64encode(hashlib.sha256(code).digest())[:_NAME_BYTES] + code
        registered(platform).load(attribute)
        return cls(platform.target, attribute.decode(), used, list(results))

    def __call__(self, *operands: Array) -> list[Array]:
        function = jax.ffi.ffi_call(self.target, self.results)
        return list(function(*(operands[k] for k in self.used), code=self.attribute))[:-1]
