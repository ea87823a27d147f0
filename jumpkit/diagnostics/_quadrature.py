"""Adaptive quadrature of rates, by Lobatto's 4-point rule and its 7-point Kronrod extension.

The rules are closed, so a jump in the integrand cannot hide between an end and the nearest node.
"""

import math
from collections.abc import Callable

import numpy as np

from jumpkit._native.struct import Floats, Ints

_INNER = np.array([-math.sqrt(2 / 3), -math.sqrt(1 / 5), 0, math.sqrt(1 / 5), math.sqrt(2 / 3)])
# The ends are moved in a hair, since the rate jumps at an event and only one side belongs here.
NODES = np.array([1e-12, *(1 + _INNER) / 2, 1 - 1e-12])
WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
ERRORS = WEIGHTS - np.array([1, 0, 5, 0, 5, 0, 1]) / 12

RTOL, ATOL = 1e-7, 1e-10
"""For the lower rule's error on one piece. The integrals are numbers of events, so have no unit."""

ROUNDING = 4e-16
PIECES = 1024
"""No piece is longer than this share of the span."""


def integrate(
    rate: Callable[[Ints, Floats], Floats], jumps: Ints, low: Floats, high: Floats
) -> Floats:
    """The integral of `rate(jumps, times)` over each interval, all of them at once."""
    total, owner = np.zeros(len(jumps)), np.arange(len(jumps))
    while len(owner):
        width, grain = high - low, ROUNDING * np.maximum(abs(low), abs(high))
        margin = np.minimum(grain, width / 2)
        times = (low + np.outer(NODES, width)).clip(low + margin, high - margin)
        values = rate(np.tile(jumps[owner], len(NODES)), times.ravel()).reshape(times.shape)
        area, error = width * (WEIGHTS @ values), width * abs(ERRORS @ values)
        rough = (error > ATOL + RTOL * area) & (width > 16 * grain)
        total += np.bincount(owner[~rough], area[~rough], len(total))
        low, high, owner = low[rough], high[rough], np.tile(owner[rough], 2)
        middle = (low + high) / 2
        low, high = np.append(low, middle), np.append(middle, high)
    return total
