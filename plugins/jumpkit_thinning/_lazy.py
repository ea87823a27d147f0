"""The scheduler of `ClosedForm` and `Blockwise`."""

import math
from typing import Self

import numpy as np

from jumpkit.plugin import (
    LOW,
    RANGES,
    REJECTED,
    RENEWED,
    STEADY,
    UNRESOLVED_MASS,
    UNTIL,
    Bounds,
    Dependencies,
    Enclosures,
    Indices,
    Program,
    Run,
    Scheduler,
    TimeQueue,
    inline_kernel,
    kernel,
    parts_of,
    prefetch,
    rare_kernel,
    walk,
)
from jumpkit_thinning._pool import Pool
from jumpkit_thinning._totals import Totals

FAR = 1e150  # As good as infinite, but its square is finite.
_SMALLEST_POOL = 8
_MARGIN = 0.03  # Of the range of the flow.
_FIXED, _CAPPED = 1, 2
_LEAST_ACCEPTANCE = 0.25
_WINDOWS_PER_EVENT = 1  # New bounds that the queue would need besides, as windows end.
_CANDIDATES_PER_BOUND = 3.0  # What a new bound and its candidate cost, in candidates of the pool.


class LazyThinning(Scheduler):
    """`SyncedThinning`, but it brings each variable up to the present only as it needs it.

    Two kinds of jump may leave the queue for a `Pool`, which no event disturbs: those whose rates
    are `fixed`, and those that are `capped` wherever the flow may now go. The second pool is
    open while that is the cheaper way. The choice depends only on the past, so the law is exact.

    Attributes:
        homes: By jump, the pool that it may be in.
        typical: The capped jumps, less those whose ceiling must be that of another.
        loose: The jumps that are not capped.
        degrees: By jump, how many it disturbs.
        low, high: The ceiling holds while the flow stays between these.
        expiry: And up to this `now`, if the flow has no end, as an age has none.
        ahead: How far off the next expiry is to be.
        work: Candidates or new bounds for the capped jumps, since the `now` in `reviewed`.
        renewals: The new bounds that they have needed in that time, or would have.
    """

    queue: TimeQueue
    bounds: Bounds
    dependencies: Dependencies
    anywhere: Enclosures
    fixed: Pool
    capped: Pool
    totals: Totals
    homes: Indices
    typical: Indices
    loose: Indices
    degrees: Indices
    queued: bool = True  # Whether any jump is in the queue.
    even: bool = False  # Whether every fixed rate is at the ceiling.
    low: float = -math.inf
    high: float = math.inf
    expiry: float = math.inf
    ahead: float = 0.0
    reviewed: float = 0.0
    work: int = 0
    renewals: int = 0

    @classmethod
    def of(cls, program: Program) -> Self:
        graphs, rates = parts_of(program), program.rates
        assert graphs is not None
        homes, bounds = np.zeros(program.n_jumps, np.int32), Bounds.of(program)
        reads_nothing = (rates.reads.lengths() == 0) & ~rates.varying & (not rates.spans)
        formulas = rates.varying & (rates.terms[:, 0] < 0)
        for home, suits in ((_FIXED, reads_nothing), (_CAPPED, formulas)):
            if np.count_nonzero(members := suits & ~rates.user_bounded) >= _SMALLEST_POOL:
                homes[members] = home
        fixed, capped = (np.flatnonzero(homes == k).astype(np.int32) for k in (_FIXED, _CAPPED))
        return cls(
            queue=TimeQueue.of(program.n_jumps),
            bounds=bounds,
            dependencies=graphs.touches.dependencies,
            anywhere=program.state_bounds() if len(capped) else bounds.enclosures,
            fixed=Pool.of(fixed),
            capped=Pool.of(capped),
            totals=Totals.of(program),
            homes=homes,
            loose=np.flatnonzero(homes != _CAPPED).astype(np.int32),
            degrees=graphs.touches.dependencies.degrees().astype(np.int32),
            typical=_typical(program, capped),
        )

    @kernel
    def start(self, run: Run) -> None:
        fixed, capped = self.fixed, self.capped
        if run.fresh:
            self.bounds.clear()
            self.ahead = (run.end - run.start) / 64
        total, least, fixed.ceiling = 0.0, math.inf, 0.0
        for jump in fixed.jumps:
            rate = self.bounds.renew(run, jump)
            total, least, fixed.ceiling = total + rate, min(least, rate), max(fixed.ceiling, rate)
        fixed.likely = math.inf
        fixed.switch(run, total > _LEAST_ACCEPTANCE * fixed.ceiling * len(fixed.jumps))
        self.even = least == fixed.ceiling
        self._find_ceiling(run, True)
        capped.switch(run, capped.ceiling < math.inf and (run.fresh or capped.open))
        self.reviewed, self.work, self.renewals = run.now, 0, 0
        self.queue.clear()
        run.disturbed.take()
        self.totals.add_up(run)
        self.queued = False
        for jump in range(run.n_jumps):
            if not self._is_pooled(jump):
                self._renew(run, jump)

    @inline_kernel
    def propose(self, run: Run) -> float:
        if run.disturbed.size:
            self._catch_up(run)
        if (self.work > 2 * len(self.capped.jumps) + 64) | (run.now >= self._expiry()):
            self._review(run)
        elif (run.leaks.high > self.high) | (run.leaks.low < self.low):
            self._raise_ceiling(run)
        return min(min(self._first_queued(), self._expiry()), min(self.capped.due, self.fixed.due))

    @inline_kernel
    def accept(self, run: Run) -> int:
        leaks, bounds, first = run.leaks, self.bounds, self._first_queued()
        if run.now >= self._expiry():
            return RENEWED
        if self.capped.due < min(first, self.fixed.due):
            jump, level = self.capped.take(run)
            self.work += 1
            if level >= run.checked(jump, self._rate(run, jump)):
                return REJECTED
            self.capped.note_event(level)
            prefetch(self.degrees, jump)
            return jump
        if self.fixed.due < first:
            jump, level = self.fixed.take(run)
            return jump if self.even or level < bounds.upper[jump] else REJECTED
        jump = self.queue.first()
        if bounds.kinds[jump] == STEADY:
            return jump
        candidate = run.now < bounds.until[jump]
        leaks.bring(leaks.read[jump], run.values, run.t)
        if candidate and bounds.passes(run, jump, run.rng.random() * bounds.upper[jump]):
            return jump
        self._renew(run, jump)
        return REJECTED if candidate else RENEWED

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        if len(self.totals.turnover):
            self.totals.follow(run, jump)
        if self.capped.open:
            self.renewals += self.degrees[jump] + _WINDOWS_PER_EVENT
            # To renew a jump that was not disturbed does no harm, and may be quicker than to ask.
            if len(self.loose) < self.degrees[jump]:
                for other in self.loose:
                    if not self._is_pooled(other):
                        self._renew(run, other)
                return
        if self.queued:
            for other in self.dependencies.of(jump, run.scratch, run.listed):
                if not self._is_pooled(other):
                    self._renew(run, other)

    @inline_kernel
    def _rate(self, run: Run, jump: int) -> float:
        if len(self.totals.turnover):
            rate = self.totals.rate(run, jump)
            if rate == rate:
                return rate
        run.leaks.bring(run.leaks.read[jump], run.values, run.t)
        return run.rates.run(jump, run.values, run.t, run.box, run.frame)

    @rare_kernel
    def _catch_up(self, run: Run) -> None:
        self.totals.add_up(run)
        for jump in run.disturbed.take():
            if self._is_pooled(jump):
                self.renewals += 1
            else:
                self._renew(run, jump)

    @inline_kernel
    def _expiry(self) -> float:
        return self.expiry if self.capped.open else math.inf

    @inline_kernel
    def _first_queued(self) -> float:
        return self.queue.first_time() if self.queued else math.inf

    @inline_kernel
    def _is_pooled(self, jump: int) -> bool:
        home = self.homes[jump]
        return self.capped.open if home == _CAPPED else home == _FIXED and self.fixed.open

    @kernel
    def _renew(self, run: Run, jump: int) -> None:
        if len(self.totals.turnover) and self.bounds.kinds[jump] == STEADY:
            rate = self.totals.rate(run, jump)
            if rate == rate:
                self.queued = True
                self.queue.set(jump, run.wait(rate))
                return
        run.leaks.bring(run.leaks.read[jump], run.values, run.t)
        candidate, self.queued = run.wait(self.bounds.renew(run, jump)), True
        self.queue.set(jump, min(candidate, self.bounds.until[jump]))
        if self.homes[jump] == _CAPPED:
            self.work, self.renewals = self.work + 1, self.renewals + 1

    @rare_kernel
    def _review(self, run: Run) -> None:
        pool = self.capped
        self._find_ceiling(run, len(self.typical) <= _SMALLEST_POOL or run.leaks.horizon < math.inf)
        if run.leaks.horizon < math.inf:  # About as many candidates as a new range costs.
            wanted = 2.0 * max(run.leaks.size / len(pool.jumps), 1.0) / pool.ceiling
            self.ahead = max(min(max(wanted, self.ahead / 8), 4 * self.ahead), 1e6 * run.instant())
        candidates = pool.ceiling * len(pool.jumps) * (run.now - self.reviewed)
        allowed = (2.0 if pool.open else 1.0) * _CANDIDATES_PER_BOUND * self.renewals
        self._switch(run, candidates < allowed)
        self.reviewed, self.work, self.renewals = run.now, 0, 0

    @rare_kernel
    def _raise_ceiling(self, run: Run) -> None:
        self._find_ceiling(run, False)
        self._switch(run, self.capped.open and self.capped.ceiling < math.inf)

    @kernel
    def _switch(self, run: Run, on: bool) -> None:
        pool, changes = self.capped, on != self.capped.open
        pool.switch(run, on)
        if not changes:
            return
        for jump in pool.jumps:
            if on:
                self.queue.set(jump, math.inf)
            else:
                self._renew(run, jump)

    @kernel
    def _find_range(self, run: Run) -> None:
        leaks, self.expiry = run.leaks, math.inf
        leaks.horizon = math.inf
        leaks.find_range(run.values)
        if leaks.ranged and not leaks.high - leaks.low < math.inf:
            leaks.horizon = run.time_of(run.now + self.ahead)
            leaks.find_range(run.values)
            self.expiry = run.now + self.ahead if run.now + self.ahead < run.limit else math.inf

    @kernel
    def _find_ceiling(self, run: Run, afresh: bool) -> None:
        """A bound on the capped rates until the next stop, whatever jumps do; or infinity."""
        leaks, box, pool = run.leaks, run.box, self.capped
        if not len(pool.jumps):
            return
        if afresh:
            self._find_range(run)
        elif self.low <= leaks.low and leaks.high <= self.high:
            return
        low, high = max(leaks.low, -FAR), min(leaks.high, FAR)
        margin, pool.ceiling = _MARGIN * (high - low), 0.0
        self.low = leaks.low - margin if low < 0.0 or low > margin else 0.0  # Keep its sign.
        self.high = leaks.high + margin
        for jump in self.typical:
            for slot in self.anywhere.watched[jump]:
                flows = leaks.component[slot] >= 0
                box[RANGES + 2 * slot] = max(self.low, -FAR) if flows else -FAR
                box[RANGES + 2 * slot + 1] = min(self.high, FAR) if flows else FAR
            box[UNTIL] = run.time_inside(run.limit)
            upper = self.anywhere.routines.run(jump, run.values, run.t, box, run.frame)
            if not (box[LOW] >= 0.0 and upper * run.coarsest_instant() < UNRESOLVED_MASS):
                pool.ceiling = math.inf
                return
            pool.ceiling = max(pool.ceiling, upper)


def _typical(program: Program, jumps: Indices) -> Indices:
    """Of members that differ only in which variables they read, one will do."""
    repeats = np.zeros(program.n_jumps, bool)
    for numbers, rate, _ in program.rates.pieces:
        own = [x for x in walk([rate]) if isinstance(x.payload, np.ndarray)]
        variables = all(x.op == "load" and x.payload.max() < program.n_variables for x in own)
        if variables and not any(np.ptp(program.continuous[x.payload] * 1) for x in own):
            repeats[np.intersect1d(numbers, jumps)[1:]] = True
    return jumps[~repeats[jumps]]
