"""The parts of a run that only hold data: how it stands, and what it records."""

import numpy as np

from jumpkit._native.containers import FloatList, IntList
from jumpkit._native.struct import Floats, Ints, Struct, kernel

HELD, RUNNING, STALE, FINISHED, STOPPED, MAX_EVENTS = range(-1, 5)
"""How a path stands. When it is stale, the aggregator must start afresh before it goes on. When it
is held, at a pause, it goes on with the candidate that was proposed before."""

(
    BAD_RATE,
    ABOVE_UPPER,
    BELOW_LOWER,
    BAD_BOUNDS,
    NO_BOUND,
    EXPLOSION,
    STALLED,
    STEP_COLLAPSED,
    NOT_FINITE,
    BAD_COUNT,
    BAD_DELAY,
    OUT_OF_MEMORY,
    RAISED,
    PLUGIN_FAILURE,
    FORBIDDEN,
    CHATTER,
    PILE_UP,
    SLIDING,
    BLOWN_UP,
    BLOCK_STUCK,
    UNRESOLVED_POLE,
) = range(5, 26)
"""How a path can fail. `failures` words each."""

PLAIN_ROW, LEAP = -1, -2
"""The cause of a row of the journal at which nothing changed; or the scheduler leapt.

A cause below `LEAP` says that the scheduler itself applied the user's jump `LEAP - 1 - cause`.
"""

ASSIGNED = 2**62
"""The cause of a row at which the user assigned to the state or the parameters."""

SAVED = ASSIGNED + 1
"""The cause of a row that shows the state before a callback of the same time."""

IMPLIED, AS_VALUES, AS_PAIRS = range(3)
"""The form of an effect's changes in the journal."""


class Journal(Struct):
    """Rows of a time and a cause, from which `replay` rebuilds every state.

    The cause is an effect's number. A jump's own effect has the jump's index, so the event log is
    the rows with such a cause. Increments are not written down, since the cause implies them.

    Attributes:
        complete: Keep the states too, and not only the events.
        changes: For each row whose effect has a routine: the new values of what it `writes`. For
            an opaque effect or a leap: a count, then pairs of slot and value.
        steps: For each ODE step: the rows before it, `origin`, `begin`, `end`, `degree`, and the
            coefficients.
        shadow: The values as the journal last saw them, to find what an opaque effect changed.
        taken: How many of the path's rows have been handed over already.
    """

    times: FloatList
    causes: IntList
    marks: FloatList
    changes: FloatList
    steps: FloatList
    shadow: Floats
    marked: bool
    kept: bool = False
    complete: bool = False
    taken: int = 0


class Grid(Struct):
    """The states at `times`: `data` has one block for each path, of one row for each time."""

    times: Floats
    slots: Ints
    data: Floats
    observed: bool = False
    filled: int = 0


OUTCOME = np.dtype(
    [
        (name, float)
        for name in ("status", "events", "rejections", "ode_steps", "filled", "rows", "end")
    ]
)
"""What is kept about each path. `filled` counts rows of the grid, `rows` of the journal so far."""
_STATUS, _EVENTS, _REJECTIONS, _ODE_STEPS, _FILLED, _ROWS, _END, _OUTCOME_SIZE = range(8)


@kernel
def note_finished(
    outcomes: Floats, position: int, events: float, filled: int, end: float, rejections: float = 0.0
) -> None:
    """Fill in the outcome of a path that has finished: `Batch.outcomes.view(float)`."""
    outcome = outcomes[position * _OUTCOME_SIZE :]
    outcome[_STATUS], outcome[_FILLED], outcome[_END] = FINISHED, filled, end
    outcome[_EVENTS], outcome[_REJECTIONS] = events, rejections


@kernel
def note_stopped(outcomes: Floats, position: int) -> None:
    """After `note_finished`: it was a condition that ended the path."""
    outcomes[position * _OUTCOME_SIZE + _STATUS] = STOPPED


@kernel
def note_stepped(outcomes: Floats, position: int, status: int, ode_steps: int, rows: int) -> None:
    """After `note_finished`: what only the stepper knows."""
    outcome = outcomes[position * _OUTCOME_SIZE :]
    outcome[_STATUS], outcome[_ODE_STEPS], outcome[_ROWS] = status, ode_steps, rows
