"""The parts of the engine that move the flow: all together, or each variable in its own time."""

import math

from jumpkit._engine import parts
from jumpkit._engine.following import disturb, follow_effect
from jumpkit._engine.pathologies import REVIEW_EVERY, review_pace
from jumpkit._engine.recording import log_step, log_time
from jumpkit._engine.resolution import longest_noise_step
from jumpkit._engine.run import Run
from jumpkit._engine.tables import BLOWN_UP, STEP_COLLAPSED
from jumpkit._native.primitives import call
from jumpkit._native.struct import kernel, rare_kernel


@kernel
def serve_ode(run: Run, task: int, number: float) -> float:
    """Take the step that starts now."""
    flow, dense = run.flow, run.flow.dense
    if flow.restarted:
        flow.origin, flow.stop, flow.position, flow.limit = run.origin, run.stop, run.now, run.limit
        if dense.clock >= 0:
            flow.position, flow.limit, run.values[dense.slots[dense.clock]] = 0.0, math.inf, run.now
            run.values[flow.origin_slot] = flow.time(0.0)
            run.values[flow.origin_slot + 1] = flow.time(run.limit)
        dense.gather(run.values, flow.y)
    if run.now >= run.limit:  # No time is left to step through.
        dense.degree, dense.begin, dense.end = 0, run.now, math.inf
        dense.gather(run.values, dense.coefficients)
        flow.restarted = False
        return 0.0
    if flow.noisy and not flow.fresh:
        flow.ceiling = longest_noise_step(run)
    if call(flow.integrate, flow.integrator, flow) != 0.0 or run.frame.raised:
        dense.scatter(flow.y, run.values)
        run.fail(STEP_COLLAPSED, flow.culprit, flow.y[flow.culprit], 0.0)
        return 0.0
    dense.begin = run.now
    dense.end = (
        flow.position if dense.clock < 0 else min(max(flow.y[dense.clock], run.now), run.limit)
    )
    dense.write(0.0, run.values)
    flow.restarted = flow.fresh = False
    run.ode_steps += 1
    if run.ode_steps % REVIEW_EVERY == 0:
        review_pace(run)
    if run.journal.complete:
        log_time(run)  # A replay takes up a step at a row.
        log_step(run)
    return 0.0


@kernel
def serve_leaks(run: Run, task: int, number: float) -> float:
    """Do one of the tasks that `parts` lists."""
    if task == parts.PREPARE:
        run.leaks.before(int(number), run.values, run.t)
    elif task == parts.FOLLOW:
        follow_effect(run, int(number))
    elif task == parts.DISTURB:
        disturb(run, run.effects.writes[int(number)])
    else:
        _serve_at_time(run, task, number)
    return 0.0


@rare_kernel
def _serve_at_time(run: Run, task: int, number: float) -> None:
    leaks, values, blocks = run.leaks, run.values, run.leaks.blocks.solver
    if task == parts.START:
        blocks.steps, blocks.broken, blocks.earliest, leaks.ranged = 0, -1, 0.0, False
        leaks.start(values, number, run.frame)
    elif task == parts.SHOW:
        _catch_up(run, number)
        leaks.show(values, number)
    elif task == parts.HIDE:
        leaks.hide(values)
    else:
        _catch_up(run, number)
        run.ode_steps += blocks.steps
        for k in range(leaks.size):
            value = leaks.value(k, values, number)
            if not abs(value) < math.inf and blocks.broken < 0:
                run.fail(BLOWN_UP, leaks.slots[k], value, 0.0)
    run.check_blocks()


@kernel
def bring_slot(run: Run, unused: int, slot: float) -> float:
    """Make ready for an affect to read or write a slot that it has computed."""
    if 0.0 <= slot < len(run.leaks.component):
        run.leaks.bring(run.leaks.by_slot.touched[int(slot)], run.values, run.t)
    return slot


@kernel
def _catch_up(run: Run, t: float) -> None:
    """Step every block to `t`. That may take long, if nothing has needed them since the start."""
    for k in range(run.leaks.size if run.leaks.blocks.size else 0):
        run.leaks.blocks.value(k, t)
        if k % 16 == 0 and run.interrupted():
            break
