"""Compile a kernel, with all that it calls, to free-standing object code."""

import contextlib
import gc
import re
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding
import numba
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.itanium_mangler import mangle_identifier
from numba.core.registry import cpu_target

from jumpkit._native import llvm, lowering  # noqa: F401  (registers the primitives)
from jumpkit._native.struct import KERNELS
from jumpkit._native.types import declare_kernels, numba_type

ENTRY = "jumpkit_entry"


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` with Numba, to be called by the C convention."""
    declare_kernels()
    return numba.cfunc(signature, error_model="numpy")(function)


@contextlib.contextmanager
def _unoptimised() -> Iterator[None]:
    """Keep Numba from optimising each kernel again in every caller; `build` does it once."""
    with global_compiler_lock:
        load_runtime()  # Numba must set itself up, for everyone else, at its usual level.
        usual, collecting = config.OPT, gc.isenabled()
        config.OPT = type(usual)(0)
        gc.disable()  # Numba makes millions of objects that live on, and each pass walks them all.
        try:
            yield
        finally:
            config.OPT = usual
            if collecting:
                gc.enable()


@contextlib.contextmanager
def _unassembled() -> Iterator[None]:
    """Keep Numba from making machine code for each kernel by itself, which would never be run.

    That is half of the time. Its engine is given only the variables that it then writes to. A
    Numba that has no such method to stand in for is merely slower.
    """
    codegen = cpu_target.target_context.codegen()
    add_module = getattr(codegen, "_add_module", None)
    kernels = tuple(map(_symbol_prefix, KERNELS))

    def add_less(module: Any) -> Any:
        defined = (each for each in module.functions if not each.is_declaration)
        own = [each.name for each in defined if each.linkage.name == "external"]
        if own and all(name.removeprefix("cfunc.").startswith(kernels) for name in own):
            names = [v.name for v in module.global_variables if "NumbaEnv" in v.name]
            module = llvmlite.binding.parse_assembly(
                "".join(f'@"{n}" = common global ptr null\n' for n in names)
            )
        return add_module and add_module(module)

    codegen._add_module = add_less
    try:
        yield
    finally:
        del codegen._add_module


def _symbol_prefix(function: Callable[..., Any]) -> str:
    """How the names of a kernel's compiled forms begin."""
    name = mangle_identifier(f"{function.__module__}.{function.__qualname__}")
    return f"_Z{name}".removesuffix("E")


def build(function: Callable[..., Any], arguments: tuple[type, ...]) -> tuple[bytes, bool]:
    """The object code of `function`, and whether it needs Numba's run-time library."""
    with _unoptimised(), _unassembled():
        compiled = c_function(function, numba.float64(*map(numba_type, arguments)))
    assembly = re.sub(r"\bnoinline\b", "nounwind", compiled.inspect_llvm())
    module = _optimised(assembly + _bare_entry(compiled.native_name, arguments), "bare_entry")
    if any("pickle" in each.name for each in module.global_variables):  # It can raise.
        module = _optimised(assembly, compiled.native_name)
    return llvm.assemble(module), bool(llvm.foreign_symbols(module))


def _bare_entry(wrapper: str, arguments: tuple[type, ...]) -> str:
    """An entry point that ignores exceptions, since to report them Numba must be loaded.

    Its volatile store keeps alive the data of any exception that the kernel can raise.
    """
    names = {int: "i64", float: "double"}
    passed = ", ".join(f"{names.get(kind, 'ptr')} %a{k}" for k, kind in enumerate(arguments))
    return f"""
    define double @bare_entry({passed}) {{
        %result = alloca double
        %error = alloca ptr
        %kept = alloca ptr
        call i32 @"{wrapper.removeprefix("cfunc.")}"(ptr %result, ptr %error, {passed})
        %raised = load ptr, ptr %error
        store volatile ptr %raised, ptr %kept
        %value = load double, ptr %result
        ret double %value
    }}"""


def _optimised(assembly: str, entry: str) -> Any:
    """A module in which only `entry` is visible, so that all else may be inlined or dropped."""
    module = llvm.parse(assembly)
    rare = tuple(_symbol_prefix(each) for each, hint in KERNELS.items() if hint == "never")
    for each in (*module.functions, *module.global_variables):
        if each.name == entry:
            each.name = ENTRY
        elif not each.is_declaration:
            each.linkage = "internal"
            if each.name.startswith(rare):
                each.add_function_attribute("noinline")
    llvm.optimise(module)
    return module


def load_runtime() -> None:
    """Make Numba's helper functions visible to the linker."""
    cpu_target.target_context.refresh()
