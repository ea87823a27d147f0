"""What compiled code takes from the operating system: the C library and a clock."""

import ctypes
import sys
from typing import Any

C_LIBRARY = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)

free = C_LIBRARY["free"]
free.argtypes, free.restype = [ctypes.c_void_p], None
realloc = C_LIBRARY["realloc"]
realloc.argtypes, realloc.restype = [ctypes.c_void_p, ctypes.c_size_t], ctypes.c_void_p

CLOCK_TAKES_POINTER = sys.version_info >= (3, 13)
CLOCK = "PyTime_MonotonicRaw" if CLOCK_TAKES_POINTER else "_PyTime_GetMonotonicClock"
"""The C function behind `time.monotonic`, in nanoseconds. It does not need the GIL."""

_FROM_C = (
    "realloc acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 "
    "floor fma fmod hypot ldexp lgamma log log10 log1p log2 nextafter pow rint round sin sinh tan "
    "tanh tgamma trunc"
)


def symbols() -> dict[str, int]:
    """The addresses of the functions that the linker must not be left to search for.

    A Windows process may hold several C libraries, each with its own heap and its own rounding.
    """
    functions: dict[str, Any] = {CLOCK: ctypes.pythonapi[CLOCK]}
    if sys.platform == "win32":
        functions |= {name: C_LIBRARY[name] for name in _FROM_C.split()}
    return {name: ctypes.cast(each, ctypes.c_void_p).value or 0 for name, each in functions.items()}
