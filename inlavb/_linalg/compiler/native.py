"""From LLVM's text to a function that Python can call."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from inlavb._linalg.compiler import notice, store
from inlavb._linalg.compiler.boundary import METHOD
from inlavb._linalg.compiler.code import Module

_LEVEL = 2  # Of optimisation. The highest makes the kernels no quicker.
_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


def load(name: str, module: Module) -> Callable[[tuple], Any]:
    """Machine code is kept under a digest of all that decides it, so none can be out of date."""
    text = str(module)
    key = store.key(name, repr((text, _processor(), llvmlite.__version__, _LEVEL)))
    machine_code = store.read(key)
    if machine_code is None:
        with notice.compiling():
            machine_code = _compile(text)
        store.write(key, machine_code)

    for symbol, address in module.addresses.items():
        llvm.add_symbol(symbol, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    method = engine.get_global_value_address(METHOD)
    engine.detach()  # The code must stay until the process ends, since a thread may be in it.
    return _new_function(method, None, None)


@cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # The system does not say.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, _LEVEL, relocation, "jitdefault", jit=True)


def _compile(text: str) -> bytes:
    machine = _machine()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=_LEVEL)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
        return machine.emit_object(module)
