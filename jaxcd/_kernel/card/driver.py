"""Loading PTX through the CUDA driver, which comes with the card."""

import ctypes
import functools

from jaxcd._kernel.card.grid import ENTRY


@functools.cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


@functools.cache
def kernel_of(ptx: bytes) -> int | None:
    """Return a CUkernel, which belongs to no context, and so can be launched on any card.

    It is never unloaded, since the host cannot tell when its last launch has ended.
    """
    loaded = ctypes.c_void_p()
    kernel = ctypes.c_void_p()
    no_options = None, None, 0
    _call("cuInit", 0)
    _call("cuLibraryLoadData", ctypes.byref(loaded), ptx, *no_options, *no_options)
    _call("cuLibraryGetKernel", ctypes.byref(kernel), loaded, ENTRY.encode())
    return kernel.value


def _call(function: str, *arguments: object) -> None:
    if code := getattr(library(), function)(*arguments):
        name = ctypes.c_char_p()
        library().cuGetErrorName(code, ctypes.byref(name))
        cause = (name.value or b"").decode()
        raise RuntimeError(f"jaxcd's call of {function} failed with CUDA error {code} {cause}")
