"""The one calling convention of every model function, however it was compiled.

    double routine(double *values, double t, int64 member, double *out, Frame *frame)

`values` holds the state, the parameters and the observables. `member` tells apart the jumps that
share a routine. `out` takes results that are more than one number.
"""

import ctypes
import math
from typing import Self

from jumpkit._native.containers import History
from jumpkit._native.random import Random
from jumpkit._native.struct import Struct, kernel, rare_kernel

ROUTINE = ctypes.CFUNCTYPE(
    ctypes.c_double,
    ctypes.c_void_p,
    ctypes.c_double,
    ctypes.c_int64,
    ctypes.c_void_p,
    ctypes.c_void_p,
)

DRAWS = (
    "random",
    "standard_exponential",
    "standard_normal",
    "standard_gamma",
    "poisson",
    "geometric",
    "binomial",
    "integers",
)
"""The basic draws, in the order that `draw` numbers them."""
_UNIFORM, _EXPONENTIAL, _NORMAL, _GAMMA, _POISSON, _GEOMETRIC, _BINOMIAL, _INTEGERS = range(8)


class Frame(Struct):
    """What a routine may need beyond the state.

    A routine that raises returns NaN, with its number in `raised` and its member in `raised_in`.
    """

    rng: Random
    history: History
    raised: int = 0
    raised_in: int = 0
    bring: int = 0  # The address of what an `ask` node calls, and of its first argument.
    run: int = 0

    @classmethod
    def new(cls, jumps_with_history: int = 0) -> Self:
        """A frame with no past."""
        return cls(rng=Random.seeded(0), history=History.of(jumps_with_history))


@kernel
def complain(frame: Frame, number: int, member: float) -> float:
    """Note, for traced code, that Python would have raised an exception."""
    frame.raised, frame.raised_in = number, int(member)
    return math.nan


@kernel
def draw(frame: Frame, kind: int, a: float, b: float) -> float:
    """A basic draw for traced code; NaN if its parameters are impossible.

    Traced code draws on both sides of a branch, so a misuse must count only if its value is used.
    """
    rng = frame.rng
    if kind == _UNIFORM:
        return rng.random()
    if kind == _EXPONENTIAL:
        return rng.standard_exponential()
    if kind == _NORMAL:
        return rng.standard_normal()
    if kind == _INTEGERS:
        return _unless_misused(rng, rng.integers(a, b))
    return _long_draw(rng, kind, a, b)


@rare_kernel
def _long_draw(rng: Random, kind: int, a: float, b: float) -> float:
    """Kept apart, so that the short ones need not make room on the stack."""
    if kind == _GAMMA:
        return rng.standard_gamma(a)
    if kind == _BINOMIAL:
        return _unless_misused(rng, rng.binomial(a, b))
    return _unless_misused(rng, rng.poisson(a) if kind == _POISSON else rng.geometric(a))


@kernel
def _unless_misused(rng: Random, count: int) -> float:
    misused, rng.misused = rng.misused, False
    return math.nan if misused else float(count)
