"""From LLVM IR to PTX, which the driver turns into machine code for whichever card is there."""

import functools

import llvmlite.binding as llvm

from jaxcd._compat.internals import cuda_folder
from jaxcd._kernel import machine_code
from jaxcd._kernel.card.grid import ENTRY
from jaxcd._kernel.ir import Unsupported

_OLDEST_CARD = "sm_70"  # PTX for a V100 runs on all later cards.


def ptx_of(text: str) -> bytes:
    return machine_code.cached(_compiled, text, (_OLDEST_CARD, cuda_folder()))


@functools.cache
def _target() -> llvm.Target:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple("nvptx64-nvidia-cuda")


def _compiled(text: str) -> bytes:
    machine = _target().create_target_machine(_OLDEST_CARD, opt=2)
    context = llvm.create_context()
    module = machine_code.parsed(text, machine, context)
    declared = [function for function in module.functions if function.is_declaration]
    if of_c := [function for function in declared if not function.name.startswith("llvm.")]:
        _link_libdevice(module, of_c, context)
    machine_code.optimize(module, machine)
    return machine.emit_assembly(module).encode()


def _link_libdevice(
    module: llvm.ModuleRef, wanted: list[llvm.ValueRef], context: llvm.ContextRef
) -> None:
    """NVIDIA's libdevice has each function of C's library, under a name that begins with __nv_."""
    path = cuda_folder() / "nvvm/libdevice/libdevice.10.bc"
    if not path.is_file():
        raise Unsupported(f"{wanted[0].name}, since there is no {path}")
    for function in wanted:
        function.name = f"__nv_{function.name}"
    library = llvm.parse_bitcode(path.read_bytes(), context)
    library.triple = module.triple
    library.data_layout = module.data_layout
    module.link_in(library)
    # What is internal and never called is dropped.
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY:
            value.linkage = "internal"
