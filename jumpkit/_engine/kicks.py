"""The short way for most events in a population of leaks: a kick changes values, and no more."""

import math

import numpy as np

from jumpkit._compiler.program.callbacks import NO_EFFECT
from jumpkit._compiler.program.cascades import cascades_of
from jumpkit._compiler.program.fences import fences_of
from jumpkit._compiler.program.program import Program
from jumpkit._engine import parts
from jumpkit._engine.affects import change_state, record
from jumpkit._engine.fences import is_calm
from jumpkit._engine.following import alert, follow_writes
from jumpkit._engine.run import Run
from jumpkit._engine.tables import FINISHED
from jumpkit._native.struct import Flags, kernel, rare_kernel
from jumpkit._ode.closed_forms import has_closed_form
from jumpkit._ode.leaks import parts_of


def kicks_of(program: Program) -> Flags:
    """The effects that start no delay, and change no equation and no threshold."""
    count, graphs = program.actions.count, parts_of(program)
    if graphs is None or not has_closed_form(program) or program.uses_history:
        return np.zeros(count, bool)
    touches, cascades = graphs.touches, cascades_of(program)
    kicks = ~touches.sweeping
    if not (cascades and cascades.fixed):
        kicks &= touches.retuned.lengths() == 0
    kicks &= program.triggers.delayed == NO_EFFECT
    writers, written = program.effects.writes.pairs()
    kicks[writers[np.isin(written, fences_of(program).inputs)]] = False
    return kicks


@kernel
def kick(run: Run, jump: int, unused: float) -> float:
    """All that `fire` would do."""
    leaks, touched = run.leaks, run.leaks.touched[jump]
    leaks.bring(touched, run.values, run.t)
    mark = change_state(run, jump)
    if run.status > FINISHED:
        return 0.0
    if run.journal.kept:
        record(run, jump, mark)
    leaks.admit(touched, run.values)
    run.watch.kicks += run.effects.restarts[jump]
    if run.written:
        follow_writes(run)
        return _settle(run, jump) if len(run.truths) else 0.0
    if len(run.truths):
        for k in leaks.alerted[jump]:
            if not is_calm(run, k):
                return _settle(run, jump)
    return 0.0


@rare_kernel
def _settle(run: Run, jump: int) -> float:
    for k in run.leaks.alerted[jump]:
        alert(run, k)
    if run.unsettled.first_time() < math.inf:
        run.ask_conditions(parts.SETTLE, float(len(run.truths)))
    return 0.0
