"""A kernel's source, through Numba, to an LLVM module that needs nothing outside itself."""

from __future__ import annotations

from typing import Any

import llvmlite.binding as llvm
from numba import cfunc, types

from gpmpi.errors import RunError
from gpmpi.kernel.runtime.target import host

_DOUBLES, _WHOLES = types.CPointer(types.float64), types.CPointer(types.int64)
_SIGNATURE = types.void(_DOUBLES, _WHOLES, _DOUBLES, _DOUBLES, _DOUBLES, _WHOLES, _DOUBLES, _DOUBLES)


def optimised_module(source: str, entry: str) -> llvm.ModuleRef:
    """The source's function `kernel` gets the name `entry`."""
    namespace: dict[str, Any] = {"__name__": __name__}
    exec(compile(source, "<gpmpi kernel>", "exec"), namespace)
    compiled = cfunc(_SIGNATURE, error_model="numpy", forceinline=True)(namespace["kernel"])
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for symbol in [*module.functions, *module.global_variables]:
        if symbol.name == compiled.native_name:
            symbol.name = entry
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    # Once nothing else is visible, Numba's paths for raising Python errors prove dead and go.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(host().machine(), options)
    builder.getModulePassManager().run(module, builder)
    outside = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    if outside:
        raise RunError(f"this version of Numba made a kernel that calls {outside[0]}; try `gpmpi doctor`")
    return module
