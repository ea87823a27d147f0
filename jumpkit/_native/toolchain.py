"""Set Numba up to compile for jumpkit, whatever the user has set it up for."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding
import numba
from numba.core import config, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from jumpkit._base.interrupts import check

_STANDARD = {"DISABLE_JIT": False, "BOUNDSCHECK": None, "DEBUGINFO_DEFAULT": 0}
_HOOK_TESTED = (0, 62), (0, 68)
"""The first and last Numba on which `unassembled` is known to be safe."""


class _BetweenPasses(event.Listener):
    """Stops a compilation that nobody waits for, where Numba is used to being stopped by errors."""

    def on_start(self, event: Any) -> None:
        check()

    def on_end(self, event: Any) -> None:
        pass


@contextlib.contextmanager
def _configured(**values: Any) -> Iterator[None]:
    with global_compiler_lock:
        config.reload_config()  # Or else Numba would take up a changed environment midway.
        usual = {name: getattr(config, name) for name in values}
        vars(config).update(values)
        try:
            yield
        finally:
            vars(config).update(usual)


def load_runtime() -> None:
    """Have Numba set itself up, which makes its helper functions visible to the linker."""
    with _configured(**_STANDARD):
        cpu_target.target_context.refresh()


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, even under `NUMBA_DISABLE_JIT`."""
    with _configured(**_STANDARD):
        return numba.njit(function, **options)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Surround a compilation."""
    load_runtime()
    with _configured(**_STANDARD), event.install_listener("numba:run_pass", _BetweenPasses()):
        yield


@contextlib.contextmanager
def unoptimised() -> Iterator[None]:
    """Keep Numba from optimising each kernel again in every caller; `build` does it once."""
    load_runtime()  # Numba must set itself up, for everyone else, at its usual level.
    with _configured(OPT=type(config.OPT)(0)):
        collecting = gc.isenabled()
        gc.disable()  # Numba makes millions of objects that live on, and each pass walks them all.
        try:
            yield
        finally:
            if collecting:
                gc.enable()


@contextlib.contextmanager
def unassembled(kernels: tuple[str, ...]) -> Iterator[None]:
    """Keep Numba from making machine code for each kernel by itself, which would never be run.

    That is half of the time. Its engine is given only the variables that it then writes to. This
    stands in for a private method, so any other Numba is left alone, and is merely slower.

    Args:
        kernels: How their symbols begin.
    """
    codegen = cpu_target.target_context.codegen()
    tested = _HOOK_TESTED[0] <= numba.version_info.short <= _HOOK_TESTED[1]
    if not (tested and hasattr(codegen, "_add_module")):
        yield
        return
    add_module = codegen._add_module

    def add_less(module: Any) -> Any:
        defined = (each for each in module.functions if not each.is_declaration)
        own = [each.name for each in defined if each.linkage.name == "external"]
        if own and all(name.removeprefix("cfunc.").startswith(kernels) for name in own):
            names = [v.name for v in module.global_variables if "NumbaEnv" in v.name]
            module = llvmlite.binding.parse_assembly(
                "".join(f'@"{n}" = common global ptr null\n' for n in names)
            )
        return add_module(module)

    codegen._add_module = add_less
    try:
        yield
    finally:
        del codegen._add_module
