"""What the native solvers share: sums of stages, and the control of the step size."""

import math
from collections.abc import Sequence

import numpy as np

from jumpkit._native.primitives import fma
from jumpkit._native.struct import Floats, Struct, inline_kernel, kernel, rare_kernel
from jumpkit._ode.flow import Flow

STAGES = 8
"""The most stages in a sum. They are taken in pairs, so a row is filled up with weights of 0."""

_MOST_GROWTH, _MOST_SHRINKAGE = 6.0, 0.1


def table(*rows: Sequence[float]) -> Floats:
    """Rows of weights, each filled up to `STAGES`."""
    return np.array([[*row, *[0.0] * (STAGES - len(row))] for row in rows])


@inline_kernel
def weigh(weights: tuple[float, ...], count: int, stages: Floats, size: int, k: int) -> float:
    """The weighted sum of component `k` over the first `count` stages, of eight weights.

    With a constant `count` and a tuple of weights it has no branch and no load of a weight, so
    a loop over `k` is vectorised.
    """
    total = fma(weights[1], stages[size + k], weights[0] * stages[k])
    if count > 2:
        total = fma(weights[2], stages[2 * size + k], total)
        total = fma(weights[3], stages[3 * size + k], total)
    if count > 4:
        total = fma(weights[4], stages[4 * size + k], total)
        total = fma(weights[5], stages[5 * size + k], total)
    if count > 6:
        total = fma(weights[6], stages[6 * size + k], total)
        total = fma(weights[7], stages[7 * size + k], total)
    return total


@rare_kernel
def combine(weights: Floats, scale: float, stages: Floats, base: Floats, out: Floats) -> None:
    """Set `out` to `base` plus `scale` times the weighted sum of the stages, all of them finite."""
    size = len(out)
    early = weights[0], weights[1], weights[2], weights[3]
    w = (*early, weights[4], weights[5], weights[6], weights[7])
    if w[6] != 0.0 or w[7] != 0.0:
        for k in range(size):
            out[k] = fma(scale, weigh(w, 8, stages, size, k), base[k])
    elif w[4] != 0.0 or w[5] != 0.0:
        for k in range(size):
            out[k] = fma(scale, weigh(w, 6, stages, size, k), base[k])
    elif w[2] != 0.0 or w[3] != 0.0:
        for k in range(size):
            out[k] = fma(scale, weigh(w, 4, stages, size, k), base[k])
    else:
        for k in range(size):
            out[k] = fma(scale, weigh(w, 2, stages, size, k), base[k])


@kernel
def clear(array: Floats) -> None:
    """Fill with zeros."""
    for k in range(len(array)):
        array[k] = 0.0


@kernel
def smallest_step(flow: Flow) -> float:
    """The step below which an integrator gives up."""
    return max(2.0**-50 * abs(flow.position), 1e-200)


class Pace(Struct):
    """The step size of a method whose error estimate goes with its fifth power.

    Attributes:
        width: What to try next.
        opening: What to try after a restart: what suited the last one. A jump tends to start a
            transient, for which the step that had been reached is far too long.
    """

    width: float = 0.0
    opening: float = 0.0
    opens: bool = True
    growth: float = _MOST_GROWTH

    @kernel
    def guess(self, flow: Flow, slope: Floats) -> None:
        """Start cautiously, with a hundredth of the fastest time scale."""
        step = 0.01 * min(flow.limit - flow.position, 1.0)
        for k in range(len(flow.y)):
            if slope[k] != 0.0 and abs(slope[k]) < math.inf:
                step = min(step, 0.01 * (abs(flow.y[k]) + flow.atol / flow.rtol) / abs(slope[k]))
        self.reset(step)

    @kernel
    def reset(self, width: float) -> None:
        """Forget all that was learnt."""
        self.width, self.opening, self.opens, self.growth = width, width, True, _MOST_GROWTH

    @kernel
    def restart(self) -> None:
        """The next step follows a break."""
        self.width, self.opens = self.opening, True

    @kernel
    def next(self, flow: Flow) -> float:
        """The width to attempt."""
        self.width = max(self.width, smallest_step(flow))
        return min(min(self.width, flow.max_step), flow.limit - flow.position)

    @kernel
    def reject(self, flow: Flow, width: float, error: float) -> bool:
        """Shorten the step after a failed attempt, and say whether another is worth making."""
        self.width, self.growth = width * max(0.9 * error**-0.2, _MOST_SHRINKAGE), 1.0
        return self.width >= smallest_step(flow) and not flow.frame.raised

    @kernel
    def accept(self, flow: Flow, width: float, error: float) -> None:
        """Move `flow.position` on, and choose the next width."""
        arrived = width == flow.limit - flow.position
        flow.position = flow.limit if arrived else flow.position + width
        proposal = min(width * min(0.9 * error**-0.2, self.growth), 1e300)
        self.width, self.growth = max(proposal, self.width if arrived else 0.0), _MOST_GROWTH
        if self.opens:
            self.opening, self.opens = self.width, False
