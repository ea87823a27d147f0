"""Put a failed path's code into words."""

import math
from bisect import bisect_right

import numpy as np

from jumpkit._base import errors
from jumpkit._base.settings import settings
from jumpkit._compiler.frontend.python import PastEvents, evaluate
from jumpkit._compiler.frontend.source import Source
from jumpkit._compiler.program.program import Program
from jumpkit._compiler.tracing.context import NO
from jumpkit._engine import tables as codes
from jumpkit._engine.run import Run
from jumpkit._engine.stepper import Scheduler

_UNEXPLAINED = (
    "an index was out of range, an assertion failed, a draw had an impossible parameter, or an "
    "integer passed 2**63"
)
_SLIDING = (
    "each side sends it back to the other, so the steps are tiny. Smooth the switch, as with "
    "np.tanh, or switch by `When` with hysteresis."
)
_ABOUT_A_RATE = {
    codes.BAD_RATE: (
        errors.RateError,
        "jump {jump!r} had rate {value:g} at t={t:g}. A rate must be finite and not negative: "
        "check its formula and parameters, or clip it with max(0, ...).",
    ),
    codes.ABOVE_UPPER: (
        errors.BoundError,
        "jump {jump!r} had rate {value:g} at t={t:g}, above its bound of {other:g}, so thinning "
        "would miss events. Raise `upper` to cover the whole window, or shorten `window`.",
    ),
    codes.BELOW_LOWER: (
        errors.BoundError,
        "jump {jump!r} had rate {value:g} at t={t:g}, below its lower bound of {other:g}, so "
        "thinning would add events. Reduce `lower`, or shorten `window`.",
    ),
    codes.BAD_BOUNDS: (
        errors.BoundError,
        "jump {jump!r} had unusable bounds at t={t:g}: `upper` was {value:g} and {detail}. They "
        "must be finite, with `lower` at most `upper`, and a positive `window`.",
    ),
    codes.UNRESOLVED_POLE: (
        errors.RateError,
        "the rate of jump {jump!r} has a pole or a peak at t={t:g}, where the clock resolves only "
        "{value:.0e}, and how many events fall within that cannot be told. Start `tspan` near 0; "
        "take out any small guard on the age, or widen it; or draw the wait as a `delay`.",
    ),
    codes.NO_BOUND: (
        errors.BoundError,
        "no finite bound was found for the rate of jump {jump!r} near t={t:g}, where it is "
        "{value:g}. Give the jump an `upper`, or use an aggregator that needs no bounds.",
    ),
}
_ABOUT_AN_EFFECT = {
    codes.NOT_FINITE: (
        errors.IntegrationError,
        "{jump!r} made the variable {variable!r} {detail} at t={t:g}. Check its formula, and the "
        "parameters of any random draw in it.",
    ),
    codes.BAD_COUNT: (
        errors.CountError,
        "{jump!r} took the count {variable!r} to {value:g} at t={t:g}. A count must stay whole and "
        "not negative: make the rate zero when there is nothing left to take.",
    ),
    codes.BAD_DELAY: (
        errors.SimulationError,
        "{jump!r} had the delay {value:g} at t={t:g}. A delay must not be negative or NaN.",
    ),
    codes.EXPLOSION: (
        errors.ExplosionError,
        "the process exploded at t={t:.9g}, after {value:,.0f} events: a million waiting times in "
        "a row were too small to change t. End the span sooner, or add a `StopWhen`.",
    ),
    codes.STALLED: (
        errors.ExplosionError,
        "time stood still at t={t:.9g}. Look for callbacks that set each other off, a `window` "
        "that shrinks to nothing, or a flow or a rate that blows up there.",
    ),
    codes.CHATTER: (
        errors.ExplosionError,
        "{jump!r} chatters at t={t:.9g}: it has fired a thousand times in next to no time. Give it "
        "hysteresis, by thresholds that lie apart for switching on and off, or a state of rest.",
    ),
    codes.PILE_UP: (
        errors.ExplosionError,
        "the firings of {jump!r} pile up at t={value:.9g}, after which the state passes through "
        "the threshold. Give it hysteresis, or let it come to rest once it is slow enough.",
    ),
    codes.OUT_OF_MEMORY: (
        errors.MemoryLimitError,
        "the output passed the memory limit of {limit:,} bytes at t={t:g}. Pass `saveat` to keep "
        "only some times, or set `max_events`, or raise `jumpkit.settings.memory_limit`.",
    ),
}


def _effect_name(program: Program, effect: int) -> str:
    if effect < 0:
        return "an affect"
    if program.owners[effect] >= 0:
        return program.problem.jump_name(int(program.owners[effect]))
    firsts = sorted(program.actions.labels)
    first = firsts[bisect_right(firsts, effect) - 1]
    label, family = program.actions.labels[first]
    return f"{label}[{effect - first}]" if family else label


def _variable_name(program: Program, slot: int) -> str:
    return (
        program.problem._state.label(slot) if slot < program.n_variables else "the integrated rate"
    )


def _in_python(source: Source, member: int, run: Run, t: float) -> Exception | None:
    """What a function raises when it is called as Python on the run's values, if anything."""
    try:
        rng, past = np.random.default_rng(0), PastEvents(run.frame.history)
        evaluate(source, member, run.values.copy(), t, rng, past)
    except Exception as error:
        return error
    return None


def _behind_nan(program: Program, run: Run) -> Exception | None:
    """The exception for which a traced rate or flow has given NaN, if that is why."""
    problem, times = program.problem, [run.t]
    if run.status == codes.STEP_COLLAPSED:
        function, member = problem.flow, 0
        times.append(run.t + 1e-9 * (run.end - run.start))  # The steps have closed in on it.
    elif run.status == codes.BAD_RATE and math.isnan(run.value):
        position = bisect_right(problem._offsets, run.culprit) - 1
        function, member = problem.jumps[position].rate, run.culprit - problem._offsets[position]  # type: ignore[assignment]
    else:
        return None
    for each in program.translator.translations:
        if each.source.function is function and any(x.fails is not NO for x in each.traces):
            for t in times:
                if cause := _in_python(each.source, member, run, t):
                    kind = errors.RateError if len(times) == 1 else errors.IntegrationError
                    failure = kind(f"at t={run.t:g}, {each.source.complaint(cause)}")
                    failure.__cause__ = cause
                    return failure
    return None


def _raised(program: Program, run: Run) -> BaseException:
    """What one of the model's functions has raised."""
    cause = vars(run.frame).pop("error", None)
    if run.frame.raised < 0 or not isinstance(cause, Exception | None):
        return cause  # type: ignore[no-any-return]  # From an integrator; or an interrupt.
    source = program.translator.fallible[run.frame.raised - 1]
    if cause is None:  # Compiled code keeps no exception, so have Python raise it again.
        cause = _in_python(source, run.frame.raised_in, run, run.t) or ValueError(_UNEXPLAINED)
    complaint = source.complaint(cause)
    misuse = isinstance(cause, errors.ModelError) or "read-only" in str(cause)
    failure = complaint if misuse else errors.SimulationError(f"at t={run.t:g}, {complaint}")
    failure.__cause__ = cause
    return failure


def failure_of(program: Program, run: Run, scheduler: Scheduler) -> BaseException:
    """The exception for the path that has just failed."""
    jump, status = None, run.status
    error: BaseException
    if status == codes.RAISED:
        error = _raised(program, run)
    elif explained := _behind_nan(program, run):
        error = explained
        jump = program.problem.jump_name(run.culprit) if status == codes.BAD_RATE else None
    elif status == codes.PLUGIN_FAILURE:
        error = scheduler.failure(run)
        jump = vars(error).get("jump")
    elif status == codes.FORBIDDEN:
        reason = program.actions.waiting[run.culprit].error
        error = errors.SimulationError(f"at t={run.t:g}, {reason}")
    elif status == codes.BLOWN_UP:
        error = errors.IntegrationError(
            f"the flow had taken {_variable_name(program, run.culprit)!r} to {run.value:g} by "
            f"t={run.t:g}: its derivative is NaN or infinite, or it blows up. Check the flow."
        )
    elif status == codes.BLOCK_STUCK:
        cause = "has a derivative that is NaN or infinite, or blows up. Check the flow."
        if run.other:
            cause = f"slides along a threshold: {_SLIDING}"
        variable = _variable_name(program, run.culprit)
        error = errors.IntegrationError(
            f"by t={run.t:.9g}, {variable!r} or a variable coupled to it {cause}"
        )
    elif status == codes.SLIDING:
        variable = _variable_name(program, int(run.flow.dense.slots[run.culprit]))
        error = errors.IntegrationError(
            f"the flow slides along a threshold at t={run.t:.9g}, with {variable!r} = "
            f"{run.value:g}: {_SLIDING}"
        )
    elif status == codes.STEP_COLLAPSED:
        variable = _variable_name(program, int(run.flow.dense.slots[run.culprit]))
        error = errors.IntegrationError(
            f"the ODE's step size collapsed at t={run.t:.9g}, on {variable!r} = {run.value:g}: its "
            "derivative is NaN or infinite there, or it blows up. Check the flow; if a threshold "
            "should have reset it, lower the threshold."
        )
    else:
        about_rate = status in _ABOUT_A_RATE
        kind, message = (_ABOUT_A_RATE if about_rate else _ABOUT_AN_EFFECT)[status]
        name = (
            program.problem.jump_name(run.culprit)
            if about_rate
            else _effect_name(program, run.culprit)
        )
        named = status in (codes.NOT_FINITE, codes.BAD_COUNT)
        facts = {"jump": name, "t": run.t, "value": run.value, "other": run.other}
        detail = (
            "`window` was not positive" if math.isnan(run.other) else f"`lower` was {run.other:g}"
        )
        if status == codes.NOT_FINITE:
            detail = "NaN" if math.isnan(run.value) else "infinite"
        variable = _variable_name(program, int(run.other)) if named else ""
        error = kind(
            message.format(**facts, variable=variable, detail=detail, limit=settings.memory_limit)
        )
        jump = name if run.culprit >= 0 else None
    vars(error).update(time=run.t, jump=jump, value=run.value)
    return error
