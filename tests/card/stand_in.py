"""A stand-in for the CUDA driver and for XLA's stream, with which a CPU takes a card's place.

jaxcd's own handler and launch run as they are. The driver here is given the PTX, and runs the IR
from which that was made.
"""

import contextlib
import ctypes
import functools
import gc
import math
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_int, c_int64, c_uint, c_void_p
from pathlib import Path

import jax
import pytest
from jax.interpreters import mlir

from jaxcd._compat.caches import Recent
from jaxcd._execution.devices.placement import Placement
from jaxcd._kernel import handler, native, runs
from jaxcd._kernel.card import driver, launch
from tests.card.threads import Kernel

STREAM = 0x5712EA
ERRORS = {1: b"CUDA_ERROR_INVALID_VALUE", 2: b"CUDA_ERROR_OUT_OF_MEMORY"}
ERRORS |= {218: b"CUDA_ERROR_INVALID_PTX", 500: b"CUDA_ERROR_NOT_FOUND"}
HEADER = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text()
_API_FUNCTIONS = re.findall(r"^  _XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\)", HEADER, re.MULTILINE)
_BITS = {int(n): int(b) for b, n in re.findall(r"DataType_[SUF](\d+) = (\d+)", HEADER)} | {1: 8}
_Pointers = POINTER(c_void_p)
_Handler = CFUNCTYPE(c_void_p, c_void_p)


def _struct(**fields):
    """Each struct of XLA's header begins with its size and a pointer to extensions."""
    every = {"struct_size": ctypes.c_size_t, "extension": c_void_p} | fields
    return type("Struct", (Structure,), {"_fields_": list(every.items())})


_Buffer = _struct(dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _struct(size=c_int64, types=c_void_p, buffers=POINTER(POINTER(_Buffer)))
_Api = _struct(
    version=_struct(major=c_int, minor=c_int),
    internal=c_void_p,
    **dict.fromkeys(_API_FUNCTIONS, _Handler),
)
_Frame = _struct(api=POINTER(_Api), ctx=c_void_p, stage=c_int, args=_Buffers, rets=_Buffers)
_StreamGet = _struct(ctx=c_void_p, stream=c_void_p)


class Driver:
    """The prototypes are those of cuda.h."""

    def __init__(self):
        self.sources = {}  # the IR of each PTX
        self.failing = {}  # the error that a function is to return
        self.launches = []
        self.faults = []
        self._libraries = []
        self._call = threading.local()
        # Its thread keeps subnormal numbers, as a card does, where those of XLA flush them.
        self._card = ThreadPoolExecutor(1)
        self._card.submit(int).result()
        options = c_void_p, c_void_p, c_uint
        self._export("cuInit", lambda flags: int(flags != 0), c_uint)
        self._export("cuLibraryLoadData", self._load, _Pointers, c_char_p, *options, *options)
        self._export("cuLibraryGetKernel", self._get_kernel, _Pointers, c_void_p, c_char_p)
        self._export("cuGetErrorName", self._name, c_int, POINTER(c_char_p))
        self._export(
            "cuLaunchKernel", self._launch, c_void_p, *[c_uint] * 7, c_void_p, *[_Pointers] * 2
        )
        self._handler = _Handler(handler.registered(launch.CARD).address)
        self.in_place_of_xla = _Handler(self._handle)
        self._stream_get = _Handler(self._get_stream)

    def _export(self, name, function, *types):
        def exported(*arguments):
            try:
                return self.failing.get(name) or function(*arguments) or 0
            except Exception as fault:
                self.faults.append(fault)
                return 1

        setattr(self, name, CFUNCTYPE(c_int, *types)(exported))

    def _load(self, library, ptx, *options):
        assert not any(options)
        self._libraries.append((ptx, Kernel(self.sources[ptx])))
        library[0] = len(self._libraries)

    def _get_kernel(self, kernel, library, name):
        kernel[0] = 1000 * library
        return 0 if b".entry " + name + b"(" in self._libraries[library - 1][0] else 500

    def _name(self, code, name):
        name[0] = ERRORS.get(code)
        return int(code not in ERRORS)

    def _launch(self, function, blocks, y, z, threads, *others):
        *sizes, stream, parameters, extra = others
        assert (y, z, *sizes, stream, bool(extra)) == (1, 1, 1, 1, 0, STREAM, False)
        assert 0 < blocks < 2**31 and 0 < threads <= 1024 and function % 1000 == 0
        ptx, kernel = self._libraries[function // 1000 - 1]
        count = re.search(rb"\.entry \w+\(([^)]*)\)", ptx)[1].count(b".param .u64")
        pointers = [c_void_p.from_address(parameters[k]).value or 0 for k in range(count)]
        buffers = self._call.buffers
        assert pointers == [address for address, *_ in buffers]
        self.launches.append((blocks, threads))
        self._card.submit(kernel.launch, blocks, threads, pointers, buffers).result()

    def _get_stream(self, address):
        question = _StreamGet.from_address(address)
        if (question.struct_size, question.ctx) == (ctypes.sizeof(question), self._call.context):
            question.stream = STREAM

    def _handle(self, address):
        """Pass a CPU's call on to the card's handler, with an interface that has a stream."""
        frame = _Frame.from_address(address)
        if frame.extension and c_int.from_address(frame.extension + 8).value == 1:
            return self._handler(address)  # XLA only asks for the version.
        self._call.context = frame.ctx
        self._call.buffers = [*_spans(frame.args, False), *_spans(frame.rets, True)]
        api = _Api.from_buffer_copy(frame.api[0])
        api.Stream_Get = self._stream_get
        copy = ctypes.create_string_buffer(ctypes.string_at(address, frame.struct_size))
        _Frame.from_buffer(copy).api = ctypes.pointer(api)
        return self._handler(ctypes.addressof(copy))


def _spans(listed, writable):
    for (buffer,) in (listed.buffers[k][:1] for k in range(listed.size)):
        size = math.prod(buffer.dims[: buffer.rank]) * _BITS[buffer.dtype] // 8
        yield buffer.data or 0, size, writable


@functools.cache
def _the_driver():
    stand_in = Driver()
    capsule = jax.ffi.pycapsule(stand_in.in_place_of_xla)
    jax.ffi.register_ffi_target(launch.CARD.target, capsule, "cpu")
    return stand_in


def forget_programs():
    jax.clear_caches()
    native._trouble.cache_clear()
    for cache in gc.get_objects():
        if type(cache) is Recent:
            cache._entries.clear()


@contextlib.contextmanager
def driver_in_place():
    """Yield the stand-in, which loads every kernel that is compiled for a card meanwhile."""
    stand_in = _the_driver()

    def noted(text, ptx_of=launch.ptx_of):
        stand_in.sources[ptx := ptx_of(text)] = text
        return ptx

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "library", lambda: stand_in)
        patch.setattr(launch, "ptx_of", noted)
        patch.setattr(native, "first_device", lambda _: jax.devices("cpu")[0])
        yield stand_in


@contextlib.contextmanager
def cpu_as_a_card():
    """Plan and lower for a card, whatever the device."""

    def lower_as(platform):
        rule = runs._rule(runs._lower, platform=platform)
        mlir.register_lowering(runs._primitive, rule, platform="cpu")
        forget_programs()

    with driver_in_place() as stand_in, pytest.MonkeyPatch.context() as patch:
        patch.setattr(Placement, "on_cpu", False)
        lower_as("cuda")
        try:
            with jax.default_device(jax.devices("cpu")[0]):
                yield stand_in
        finally:
            lower_as("cpu")
