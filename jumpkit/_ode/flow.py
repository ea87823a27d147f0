"""The seam between the stepper and an integrator: one step at a time, each a polynomial."""

import math
from typing import Self

import numpy as np

from jumpkit._native.frame import Frame
from jumpkit._native.primitives import call, from_bits, to_bits
from jumpkit._native.struct import Floats, Indices, Ints, Struct, inline_kernel, kernel

MAX_DEGREE = 7
ERROR_IN_ATOLS, ERROR_IN_RTOLS = 100.0, 10.0  # How far the solver's state may be from the model's.


class Step(Struct):
    """The dense output of one step, which covers the times from `begin` to `end`.

    Component `k` is the sum of `coefficients[d * size + k] * theta**d`, for theta from 0 to 1.
    Theta is linear in the time, unless a component is the `clock`.
    """

    slots: Ints
    coefficients: Floats
    shifted: Floats
    state: Floats
    size: int
    adjacent: int  # How many of the first `slots` are consecutive, and so are copied as a block.
    clock: int
    degree: int = 0
    begin: float = 0.0
    end: float = math.inf

    @classmethod
    def over(cls, slots: Ints, clock: int = -1) -> Self:
        """Room for a step of the variables in `slots`."""
        size = len(slots)
        return cls(
            slots=slots,
            coefficients=np.zeros((MAX_DEGREE + 1) * size),
            shifted=np.zeros(MAX_DEGREE + 1),
            state=np.zeros(size),
            size=size,
            adjacent=int(np.logical_and.accumulate(slots - np.arange(size) == slots[:1]).sum()),
            clock=clock,
        )

    @inline_kernel
    def value(self, k: int, theta: float) -> float:
        """Component `k` at `theta`."""
        total = 0.0
        for d in range(self.degree, -1, -1):
            total = total * theta + self.coefficients[d * self.size + k]
        return total

    @kernel
    def locate(self, time: float) -> float:
        """The theta of `time`."""
        if time <= self.begin:
            return 0.0
        if self.clock >= 0:
            return self.solve(self.clock, time, 0.0)
        return min((time - self.begin) / (self.end - self.begin), 1.0)

    @kernel
    def time_at(self, theta: float) -> float:
        """The time of `theta`."""
        if self.clock >= 0:
            return min(max(self.value(self.clock, theta), self.begin), self.end)
        return min(self.begin + theta * (self.end - self.begin), self.end)

    @kernel
    def solve(self, k: int, level: float, low: float) -> float:
        """The theta from `low` to 1 at which component `k` rises through `level`."""
        high, below, above = 1.0, self.value(k, low) - level, self.value(k, 1.0) - level
        if below >= 0.0 or above <= 0.0:
            return low if below >= 0.0 else high
        theta = low + (high - low) * below / (below - above)
        for _ in range(100):  # Newton's method, kept inside a bracket.
            value = slope = 0.0
            for d in range(self.degree, -1, -1):
                slope = slope * theta + value
                value = value * theta + self.coefficients[d * self.size + k]
            low, high = (theta, high) if value < level else (low, theta)
            better = theta - (value - level) / slope
            if abs(better - theta) <= 1e-14 * theta or high - low <= 4e-16 * high:
                break
            theta = better if low < better < high else 0.5 * (low + high)
        return theta

    @kernel
    def write(self, theta: float, values: Floats) -> None:
        """Set the continuous variables to their values at `theta`."""
        state, c, n = self.state, self.coefficients, self.size
        if theta == 0.0:
            state = c
        elif self.degree == 4:  # The native solvers' degree, unrolled.
            for k in range(n):
                high = (c[4 * n + k] * theta + c[3 * n + k]) * theta + c[2 * n + k]
                state[k] = (high * theta + c[n + k]) * theta + c[k]
        else:
            for k in range(n):
                state[k] = self.value(k, theta)
        self.scatter(state, values)

    @inline_kernel
    def scatter(self, state: Floats, values: Floats) -> None:
        """Put the components of a state in their slots."""
        block = values[self.slots[0] if self.size else 0 :]
        for k in range(self.adjacent):
            block[k] = state[k]
        for k in range(self.adjacent, self.size):
            values[self.slots[k]] = state[k]

    @inline_kernel
    def gather(self, values: Floats, state: Floats) -> None:
        """The reverse."""
        block = values[self.slots[0] if self.size else 0 :]
        for k in range(self.adjacent):
            state[k] = block[k]
        for k in range(self.adjacent, self.size):
            state[k] = values[self.slots[k]]

    @kernel
    def span(self, k: int, first: float, last: float) -> tuple[float, float]:
        """Bounds on component `k` between two thetas: the hull of its Bernstein coefficients."""
        c, degree, size = self.shifted, self.degree, 0.0
        for d in range(degree, -1, -1):
            c[d] = self.coefficients[d * self.size + k]
            size = size * last + abs(c[d])
        for done in range(degree if first > 0.0 else 0):  # Move the origin to `first`.
            for d in range(degree - 1, done - 1, -1):
                c[d] += first * c[d + 1]
        scale = 1.0
        for d in range(1, degree + 1):
            scale *= (last - first) * d / (degree + 1 - d)
            c[d] *= scale
        low = high = c[0]
        for done in range(1, degree + 1):
            for d in range(degree, done - 1, -1):
                c[d] += c[d - 1]
            low, high = min(low, c[done]), max(high, c[done])
        return low - 4e-15 * size, high + 4e-15 * size  # Room for rounding in `value`.

    @kernel
    def spans(self, first: float, last: float, lows: Floats, highs: Floats) -> None:
        """Bounds on every component, term by term. They are looser, and far quicker to find."""
        size, early, late = self.size, 1.0, 1.0
        for k in range(size):
            lows[k] = highs[k] = 0.0
        for d in range(self.degree + 1):
            row, least, most = (
                self.coefficients[d * size :],
                early * (1 - 4e-15),
                late * (1 + 4e-15),
            )
            for k in range(size):
                lows[k] += min(row[k] * least, row[k] * most)
                highs[k] += max(row[k] * least, row[k] * most)
            early, late = early * first, late * last


class Flow(Struct):
    """What an integrator is given, and what it gives back.

    Its `step(flow)` takes one accepted step from `y` at `position`, to `limit` at most. It fills
    `dense.coefficients` and `dense.degree`, moves `y` and `position` to the step's end (`position`
    exactly to `limit` if it gets there), and returns 0. If it cannot, it sets `culprit` to the
    component at fault and returns 1. The time is `origin + position`.

    Attributes:
        restarted: The state or the equations have changed since the last step.
        fresh: This is a path's first step, so forget everything.
        stop: The time of the next callback, stop or end, which the equations must not see past.
        dt: The user's fixed step, or 0.
        start, span: When the path began, and the length of its span.
        leeway: By component, an error that is allowed beyond the tolerances.
        spread, natural: From a solver of noise: each component's noise, and the step that the
            equations allow. It is given the `ceiling` that the conditions and the rates allow.
    """

    values: Floats
    frame: Frame
    dense: Step
    y: Floats
    component: Indices  # Of each slot, or -1.
    spread: Floats
    leeway: Floats
    equations: int
    member: int = 0  # Which of the bodies that share the code of the `equations`.
    noisy: bool = False
    natural: float = 0.0
    ceiling: float = math.inf
    start: float = 0.0
    span: float = 0.0
    integrate: int = 0
    integrator: int = 0
    origin_slot: int = -1
    origin: float = 0.0
    stop: float = 0.0
    position: float = 0.0
    limit: float = 0.0
    restarted: bool = True
    fresh: bool = True
    rtol: float = 0.0
    atol: float = 0.0
    max_step: float = math.inf
    dt: float = 0.0
    culprit: int = 0
    evaluations: int = 0

    @inline_kernel
    def time(self, position: float) -> float:
        """The time that the equations see: inside the stretch between two stops, so that a jump in
        the equations at a stop is seen from the right side only."""
        first, last = self.origin + abs(self.origin) * 2.3e-16, self.stop - abs(self.stop) * 2.3e-16
        return min(max(self.origin + position, first), max(last, self.origin))

    @inline_kernel
    def run(self, routine: int, position: float, y: Floats, out: Floats) -> None:
        """Call a routine with the continuous variables at `y`."""
        self.dense.scatter(y, self.values)
        call(routine, self.values, self.time(position), self.member, out, self.frame)

    @kernel
    def derivative(self, position: float, y: Floats, out: Floats) -> None:
        """The right-hand side."""
        self.evaluations += 1
        self.run(self.equations, position, y, out)

    @kernel
    def error(self, estimate: Floats, new: Floats) -> float:
        """The norm of an error estimate, 1 being the tolerance; infinite if anything is NaN.

        It is the largest component's, so that idle variables cannot dilute it.
        """
        worst = np.uint64(0)
        for k in range(len(self.y)):
            worst = max(worst, to_bits(self._ratio(k, estimate, new)))
        if from_bits(worst) <= 1.0:
            return from_bits(worst)
        self.culprit = 0
        while to_bits(self._ratio(self.culprit, estimate, new)) != worst:
            self.culprit += 1
        return from_bits(worst)

    @inline_kernel
    def _ratio(self, k: int, estimate: Floats, new: Floats) -> float:
        """It has no sign, so its bits are in order. Compared so, the loop is vectorised."""
        size = max(abs(self.y[k]), abs(new[k]))
        ratio = abs(estimate[k]) / (self.atol + self.leeway[k] + self.rtol * size)
        return ratio if (ratio < math.inf) & (abs(new[k]) < math.inf) else math.inf  # type: ignore[no-any-return]
