"""From LLVM IR to machine code for this processor, and from there into this process."""

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import llvmlite.binding as llvm
from jax.typing import DTypeLike
from numpy import dtype as as_dtype

from jaxcd._compat.caches import Recent

_recent = Recent()


@functools.cache
def _processor() -> tuple[str, str]:
    """Return its name and its features. LLVM's global options are Numba's too, so none is set."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_width(dtype: DTypeLike) -> int:
    """Return how many such numbers fill a vector register."""
    features = _processor()[1].split(",")
    size = 64 if "+avx512f" in features else 32 if "+avx2" in features else 16
    return size // as_dtype(dtype).itemsize


def _target() -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, jit=True)


def object_code(text: str) -> bytes:
    return cached(_compiled, text, _processor())


def cached(compile_: Callable[[str], bytes], text: str, target: Hashable) -> bytes:
    """Compile a module. The result is kept in JAX's persistent cache, if the user has one."""
    name = hashlib.sha256(repr((text, target, llvm.llvm_version_info)).encode()).hexdigest()
    make = functools.partial(compile_, text)
    folder = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir
    if not folder or not Path(folder).is_dir():
        return _recent.get(name, make)
    return _recent.get(name, lambda: _through_file(Path(folder) / f"jaxcd-{name}.o", make))


def _through_file(path: Path, make: Callable[[], bytes]) -> bytes:
    """A file begins with its checksum, since damaged code would end the process."""
    size = hashlib.sha256().digest_size
    with contextlib.suppress(OSError):  # It may be missing, or another user's.
        kept = path.read_bytes()
        if kept[:size] == hashlib.sha256(kept[size:]).digest():
            return kept[size:]
    code = make()
    with contextlib.suppress(OSError):  # A cache may be read-only.
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(path)
    return code


def _compiled(text: str) -> bytes:
    machine = _target()
    module = parsed(text, machine, llvm.create_context())
    optimize(module, machine)
    return machine.emit_object(module)


def parsed(text: str, machine: llvm.TargetMachine, context: llvm.ContextRef) -> llvm.ModuleRef:
    """A context keeps every constant that it has seen, so each module needs a new one."""
    module = llvm.parse_assembly(text, context)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return module


def optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # The code is in vectors already, and these would only take time.
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def load(code: bytes, function: str) -> tuple[int, llvm.ExecutionEngine]:
    """Return the address of a function in some object code, and what keeps that code in memory."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(function), engine
