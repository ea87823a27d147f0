"""The intensities and compensators of any problem, along a journal of its states."""

import math
from functools import cached_property

import numpy as np

from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.program.dependencies import Dependencies
from jumpkit._compiler.program.program import Program, compile_problem
from jumpkit._engine.replay import Replay
from jumpkit._engine.tables import PLAIN_ROW
from jumpkit._native.struct import Flags, Floats, Indices, Ints, Struct, kernel
from jumpkit.diagnostics._driving import journal_of
from jumpkit.diagnostics._edges import edge_times
from jumpkit.diagnostics._observation import Observation, bad_rate
from jumpkit.diagnostics._quadrature import ATOL, ERRORS, NODES, PIECES, ROUNDING, RTOL, WEIGHTS

_TRUSTING_FROM = 32
"""With fewer jumps than this, no use is made of the dependency graph, so a wrong one is exposed."""

_MOST_AT_A_POLE = 3e-4  # Of an integral, in the piece that the clock cannot divide.
_ODE_ERROR = 1e-6  # How far below zero the error of an ODE may take a rate.


class JournalRates:
    """One pass along the journal answers all the questions."""

    def __init__(self, seen: Observation) -> None:
        self._seen, self._program = seen, compile_problem(seen.problem)
        self._routines = self._program.once(JournalRates, lambda: _all_rates(self._program))
        self._record = journal_of(seen)

    @cached_property
    def _stops(self) -> Floats:
        seen = self._seen
        return np.union1d(seen.stops, edge_times(seen.problem, seen.start, seen.end))

    def rates(self, jumps: Ints, times: Floats) -> Floats:
        return self._walk(jumps, times, np.empty(0, np.int64))

    def integrals(self, jumps: Ints, times: Floats) -> Floats:
        return self._walk(jumps, times, np.unique(jumps))

    def _walk(self, jumps: Ints, times: Floats, integrated: Ints) -> Floats:
        seen, program, order = self._seen, self._program, np.argsort(times, kind="stable")
        count, flows = program.n_jumps, bool(len(program.system.slots))
        since = np.full(count, math.inf)
        since[integrated] = seen.start
        if len(integrated) < _TRUSTING_FROM:
            restless = integrated
        else:  # A row may bring a new ODE step, and the old one is then forgotten.
            restless = integrated[program.rates.varying[integrated] & flows]
        longest = seen.options.get("max_step") or seen.problem.max_step
        walk = _Walk(
            routines=self._routines,
            varying=program.rates.varying,
            dependencies=program.dependencies,
            owners=program.owners,
            scratch=np.zeros(count + 1, np.int32),
            listed=np.zeros(count, bool),
            integrated=integrated,
            restless=restless,
            since=since,
            areas=np.zeros(count),
            jumps=jumps[order],
            times=times[order],
            answers=np.zeros(len(jumps)),
            stops=self._stops if len(integrated) else seen.stops,
            nodes=NODES,
            weights=WEIGHTS,
            errors=ERRORS,
            longest=min((seen.end - seen.start) / PIECES, longest),
            last=self._record.times[-1] if self._record.times[-1] < seen.end else math.inf,
            least=-_ODE_ERROR * flows,
        )
        Replay.over(seen.problem, self._record).run(_answer, program, walk)
        if walk.culprit >= 0:
            raise bad_rate(seen.problem.jump_name(walk.culprit), walk.fault_time, walk.fault)
        answers = np.empty(len(jumps))
        answers[order] = walk.answers
        return answers


def _all_rates(program: Program) -> Routines:
    rates = program.rates
    bodies = [(piece.numbers, Body(piece.rate)) for piece in rates.pieces]
    tabled = np.flatnonzero(rates.terms[:, 0] >= 0).tolist()
    return emit(bodies + [(j, Body(rates.expression(j))) for j in tabled], program.n_jumps)


class _Walk(Struct):
    """`areas[j]` is the integral of a rate up to `since[j]`, and moves on only when need be."""

    routines: Routines
    varying: Flags
    dependencies: Dependencies
    owners: Ints
    scratch: Indices
    listed: Flags
    integrated: Ints
    restless: Ints  # Those of them that are brought up to every row.
    since: Floats
    areas: Floats
    jumps: Ints
    times: Floats
    answers: Floats
    stops: Floats
    nodes: Floats
    weights: Floats
    errors: Floats
    longest: float
    last: float  # When the model stops the run, after which nothing can happen.
    least: float
    culprit: int = -1
    fault: float = 0.0
    fault_time: float = 0.0

    @kernel
    def rate(self, replay: Replay, jump: int, t: float) -> float:
        return self._checked(jump, t, replay.rate(self.routines, jump, t, self.answers))

    @kernel
    def _checked(self, jump: int, t: float, rate: float) -> float:
        if self.least <= rate < math.inf:
            return max(rate, 0.0)
        if self.culprit < 0:
            self.culprit, self.fault, self.fault_time = jump, rate, t
        return 0.0

    @kernel
    def bring_up(self, replay: Replay, jump: int, t: float) -> None:
        low, t = self.since[jump], min(t, self.last)
        if t <= low:
            return
        self.since[jump] = t
        if not self.varying[jump]:
            self.areas[jump] += (t - low) * self.rate(replay, jump, t)
            return
        for stop in self.stops[_first_above(self.stops, low) :]:
            if stop >= t:
                break
            self.areas[jump] += self.integral(replay, jump, low, stop)
            low = stop
        self.areas[jump] += self.integral(replay, jump, low, t)

    @kernel
    def integral(self, replay: Replay, jump: int, low: float, end: float) -> float:
        """As `_quadrature.integrate`, but piece after piece."""
        total, width, grain = 0.0, self.longest, ROUNDING * max(abs(low), abs(end))
        while low < end and self.culprit < 0:
            high = min(low + max(width, 8.0 * grain), end)
            width, area, error = high - low, 0.0, 0.0
            margin, poles, peak, rate = min(grain, width / 2.0), 0, 0.0, 0.0
            for k in range(len(self.nodes)):
                t = min(max(low + self.nodes[k] * width, low + margin), high - margin)
                rate = replay.rate(self.routines, jump, t, self.answers)
                poles += rate == math.inf
                rate = 0.0 if rate == math.inf else self._checked(jump, t, rate)
                area += self.weights[k] * width * rate
                error, peak = error + self.errors[k] * width * rate, max(peak, rate)
            unsure = poles > 0 or abs(error) > ATOL + RTOL * area
            if poles == len(self.nodes) or (
                unsure and width <= 16.0 * grain and area > _MOST_AT_A_POLE and 0 < 4 * rate < peak
            ):
                self._checked(jump, low, math.inf)
            if unsure and width > 16.0 * grain:
                width /= 2.0
            else:
                total, low, width = total + area, high, min(2.0 * width, self.longest)
        return total

    @kernel
    def pass_row(self, replay: Replay, row: int) -> None:
        """Settle the integrals of the rates that a row may change, and then apply it."""
        t, cause = replay.times[row], replay.causes[row]
        for jump in self.restless:
            self.bring_up(replay, jump, t)
        if cause != PLAIN_ROW and len(self.restless) < len(self.integrated):
            if 0 <= cause < len(self.owners) and self.owners[cause] >= 0:
                for other in self.dependencies.of(self.owners[cause], self.scratch, self.listed):
                    self.bring_up(replay, other, t)
            else:
                for jump in self.integrated:
                    self.bring_up(replay, jump, t)
        replay.pass_row(row)


@kernel
def _first_above(times: Floats, t: float) -> int:
    low, high = 0, len(times)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] <= t else (low, middle)
    return low


@kernel
def _answer(replay: Replay, walk: _Walk) -> float:
    replay.pass_row(0)
    row = 1
    for k in range(len(walk.times)):
        jump, t = walk.jumps[k], walk.times[k]
        # A row at the very time waits: an intensity is a limit from the left. Nothing is to the
        # left of the start, so the callbacks there count at once.
        while row < len(replay.times) and (
            replay.times[row] < t
            or (replay.times[row] == replay.times[0] and replay.causes[row] >= len(walk.areas))
        ):
            walk.pass_row(replay, row)
            row += 1
        if len(walk.integrated):
            walk.bring_up(replay, jump, t)
            walk.answers[k] = walk.areas[jump]
        elif t <= walk.last:
            walk.answers[k] = walk.rate(replay, jump, t)
    return 0.0
