"""Run one compiled function of a problem on a given state, and the same function as Python."""

import contextlib
import ctypes
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np

import jumpkit as jk
from jumpkit._compiler.expr.graph import Untraceable
from jumpkit._compiler.frontend.checking import Checker
from jumpkit._compiler.frontend.translate import Translator
from jumpkit.plugin import ROUTINE, Frame, calling_python, compile_problem


@contextlib.contextmanager
def only(way):
    """Skip the tiers before `way`. The comparison with Python is off, so that it hides nothing."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", jk.SlowFunctionWarning)
        for check in ("of_traces", "of_routine"):
            stack.enter_context(mock.patch.object(Checker, check, return_value=None))
        if way != "traced":
            stack.enter_context(
                mock.patch.object(Translator, "_traced", side_effect=Untraceable("it was asked"))
            )
        if way == "Python":
            stack.enter_context(mock.patch.object(Translator, "_with_numba", return_value=None))
        yield


def ways(problem):
    """How each function is run, with the reason if it is not traced."""
    translations = compile_problem(problem).translator.translations
    return [f"{each.way}: {each.reason}".removesuffix(": ") for each in translations]


def run(routines, number, values, t, out=None, frame=None):
    """Call a routine. Python's exceptions become NaN."""
    out, frame = np.zeros(4096) if out is None else out, frame or Frame.new()
    with calling_python(frame, values):
        result = ROUTINE(int(routines.addresses[number]))(
            values.ctypes.data,
            t,
            int(routines.members[number]),
            out.ctypes.data,
            ctypes.c_void_p(frame.address),
        )
    return np.nan if frame.raised else result


def values_at(problem, state):
    return compile_problem(problem).initial_values(problem.replace(u0=state))


def rates(problem, state, t):
    """Every rate, in machine code."""
    routines, values = compile_problem(problem).rate_routines(), values_at(problem, state)
    return np.array([run(routines, j, values, t) for j in range(problem.n_jumps)])


def after(problem, jump, state, t):
    """The state after a jump, in machine code; None if it raises."""
    program, values, frame = compile_problem(problem), values_at(problem, state), Frame.new()
    effects = program.effects
    own = slice(effects.starts[jump], effects.starts[jump + 1])
    np.add.at(values, effects.slots[own], effects.amounts[own])
    if effects.routines.addresses[jump]:
        run(effects.routines, jump, values, t, frame=frame)
    fields = {k: values[x.start : x.stop].reshape(x.shape) for k, x in program.fields.items()}
    return None if frame.raised else fields


class State(SimpleNamespace):
    """`u` for plain Python: NumPy floats, and arrays that an assignment fills."""

    def __init__(self, state):
        vars(self).update({name: np.array(value, float)[()] for name, value in state.items()})

    def __setattr__(self, name, value):
        vars(self)[name] = np.broadcast_to(value, np.shape(vars(self)[name])).astype(float)[()]

    __getitem__, __setitem__ = SimpleNamespace.__getattribute__, __setattr__


class Parameters(SimpleNamespace):
    __getitem__ = SimpleNamespace.__getattribute__


def in_python(function, state, params, t, member=None):
    """What a function returns, or NaN if it raises; and the state afterwards, or None."""
    u, first = State(state), () if member is None else (member,)
    try:
        with np.errstate(all="ignore"):
            return function(*first, u, Parameters(**params), t), vars(u)
    except (LookupError, ValueError, AssertionError, ArithmeticError):
        return np.nan, None
