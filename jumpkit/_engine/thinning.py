"""Bounds on rates over windows of time, for aggregators that thin."""

import math
from typing import Self

import numpy as np

from jumpkit._compiler.program.bounds import LOW, WINDOW, Enclosures
from jumpkit._compiler.program.program import Program
from jumpkit._engine.poles import STEEP, UNRESOLVED_MASS, is_unresolved, mass_in_sliver, sliver
from jumpkit._engine.run import Run
from jumpkit._engine.tables import ABOVE_UPPER, BAD_BOUNDS, BELOW_LOWER, NO_BOUND, UNRESOLVED_POLE
from jumpkit._native.struct import Floats, Indices, Struct, inline_kernel, kernel, rare_kernel

STEADY, GIVEN, DERIVED = 0, 1, 2
_SLACK = 1e-9  # A rate and its bound may be one formula, rounded in two ways.
_MOST_WASTE = 1.0  # Expected rejections in a window, past which it is cut.
_BY_THE_RATE = -1.0  # The width after a pole, which windows that doubled would be slow to leave.


class Bounds(Struct):
    """For each jump: `lower` and `upper` hold until the `now` in `until`, or until it is disturbed.

    A `STEADY` rate is its own bound. `GIVEN` bounds are the user's. `DERIVED` ones come from
    interval arithmetic over a window whose length adapts.
    """

    kinds: Indices
    lower: Floats
    upper: Floats
    until: Floats
    widths: Floats
    enclosures: Enclosures

    @classmethod
    def of(cls, program: Program) -> Self:
        """The bounds of a program's jumps."""
        rates = program.rates
        kinds = np.where(rates.user_bounded, GIVEN, np.where(rates.varying, DERIVED, STEADY))
        lower, upper, until, widths = np.zeros((4, program.n_jumps))
        return cls(
            kinds=kinds,
            lower=lower,
            upper=upper,
            until=until,
            widths=widths,
            enclosures=program.time_bounds(),
        )

    @kernel
    def clear(self) -> None:
        """Forget the bounds, and the windows that were learnt."""
        for jump in range(len(self.kinds)):
            self.upper[jump], self.widths[jump] = 0.0, math.inf

    @inline_kernel
    def renew(self, run: Run, jump: int) -> float:
        """Bound the rate of `jump` from now on, and return the upper bound."""
        if self.kinds[jump] == STEADY:
            lower = upper = run.rate(jump)
            until = math.inf
        elif self.kinds[jump] == GIVEN:
            upper = self.enclosures.routines.run(jump, run.values, run.t, run.box, run.frame)
            lower, until = run.box[LOW], run.now + run.box[WINDOW]
            if not (
                lower <= upper * (1.0 + _SLACK) and 0.0 <= upper < math.inf and until > run.now
            ):
                lower = upper = self._refuse(run, jump, upper)
        else:
            lower, upper, until = self._derive(run, jump)
        self.lower[jump], self.upper[jump], self.until[jump] = lower, abs(upper), until
        return abs(upper)

    @inline_kernel
    def passes(self, run: Run, jump: int, draw: float) -> bool:
        """Whether a candidate becomes an event, given a uniform draw from 0 to its upper bound."""
        if draw < self.lower[jump]:
            return True
        rate = run.rate(jump)
        below = self.kinds[jump] == GIVEN and rate < self.lower[jump] * (1.0 - _SLACK)
        if below or rate > self.upper[jump] * (1.0 + _SLACK):
            self._blame(run, jump, rate)
        return draw < rate

    @rare_kernel
    def _blame(self, run: Run, jump: int, rate: float) -> None:
        lower, upper, formula = self.lower[jump], self.upper[jump], not run.is_mass_action(jump)
        if rate > upper:
            if not (formula and run.nearly_within(run.rates, jump, run.t, -math.inf, upper)):
                run.fail(ABOVE_UPPER, jump, rate, upper)
        elif not (formula and run.nearly_within(run.rates, jump, run.t, lower, math.inf)):
            run.fail(BELOW_LOWER, jump, rate, lower)

    @kernel
    def _refuse(self, run: Run, jump: int, upper: float) -> float:
        lower, window = run.box[LOW], run.box[WINDOW]
        if lower <= upper < math.inf and upper >= 0.0 and window > 0.0:
            run.restart()  # The window is only too short for the clock as it stands.
        elif upper >= 0.0 or not (
            window > 0.0 and run.nearly_within(self.enclosures.routines, jump, run.t, 0.0, math.inf)
        ):
            run.rate(jump)
            run.fail(BAD_BOUNDS, jump, upper, lower if window > 0.0 else math.nan)
        return 0.0

    @kernel
    def _derive(self, run: Run, jump: int) -> tuple[float, float, float]:
        reach, shortest = run.reach(self.enclosures.watched[jump]), run.instant()
        width = self.widths[jump]
        if width == _BY_THE_RATE:
            width = 0.99 * _MOST_WASTE / abs(run.peek(run.rates, jump, run.now))
        width = max(min(reach - run.now, width), shortest)
        while True:
            until = min(run.now + width, reach) if width < reach - run.now else reach
            upper = run.enclose(self.enclosures, jump, run.now, until)
            lower = run.box[LOW]
            if not upper >= 0.0 and _is_excused(run, jump, until):
                upper = 0.0  # The rate is lost in the solver's error.
            waste = (upper - max(lower, 0.0)) * width
            loose = not 0.0 <= upper < math.inf or (waste > _MOST_WASTE and not lower > 0.5 * upper)
            if not (loose or lower >= 0.0) and not run.is_mass_action(jump):
                # Close in on a rate that turns negative or NaN, so that no lucky draw hides it.
                loose = not _is_valid(run, jump, until)
            if not loose or width <= shortest:
                break
            width = self.widths[jump] = max(0.5 * width, shortest)
            if upper == math.inf and run.peek(run.rates, jump, run.now) == math.inf:
                width = shortest
        tight = waste < 0.25 * _MOST_WASTE or lower > 0.75 * upper
        if tight and self.widths[jump] != _BY_THE_RATE:
            self.widths[jump] = max(self.widths[jump], 2.0 * width)
        peaked = not upper * shortest <= UNRESOLVED_MASS and not lower > STEEP * upper
        if peaked and not run.is_mass_action(jump):
            if (loose and not upper < math.inf) or is_unresolved(run, jump):
                width = sliver(run, reach)
                level = self._level_in_sliver(run, jump, width)
                if level >= 0.0:
                    return level, level, run.now + width
        if loose:
            rate = run.rate(jump)
            if not upper < math.inf:
                run.fail(NO_BOUND, jump, rate, 0.0)
                upper = 0.0
        return lower if lower > 0.0 else 0.0, max(upper, 0.0), until

    @rare_kernel
    def _level_in_sliver(self, run: Run, jump: int, width: float) -> float:
        """The integral of a pole, spread evenly; or NaN, if there is no such pole."""
        beyond = run.enclose(self.enclosures, jump, run.now + width, run.now + 2.0 * width)
        if not (beyond < math.inf and width > 0.0):
            return math.nan
        mass, self.widths[jump] = mass_in_sliver(run, jump, width), _BY_THE_RATE
        if mass == math.inf:
            run.fail(UNRESOLVED_POLE, jump, run.instant(), 0.0)
            return 0.0
        return mass / width


@kernel
def _is_valid(run: Run, jump: int, now: float) -> bool:
    return run.peek(run.rates, jump, now) >= 0.0 or _is_excused(run, jump, now)


@rare_kernel
def _is_excused(run: Run, jump: int, now: float) -> bool:
    """Whether the rate at another time in the ODE step is negative or NaN by the solver's error."""
    if run.is_mass_action(jump) or run.peek(run.rates, jump, now) >= 0.0:
        return False
    run.visit(jump, now)
    excused = run.nearly_within(run.rates, jump, run.time_inside(now), 0.0, math.inf)
    run.come_back(jump)
    return excused
