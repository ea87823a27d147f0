"""The engine is compiled in parts, so that a first run waits only for those that its model needs.

Each is a function of a run, a task and a number, and they call one another through pointers.
"""

from jumpkit._native.struct import Struct

CALL_BACK = -1
"""The core's task for the other parts: apply the callback's effect with this number."""

NEXT_CHANGE, SETTLE, CROSS, NOTE_FALLS, ALERT, LOOK_AHEAD, ARM, CHECK_SUSPECTS = range(8)
"""Of `conditions`. `CROSS` settles them at a located change. `ALERT` marks one; with -1, all."""

PREPARE, FOLLOW, DISTURB, START, SHOW, HIDE, CHECK_FINITE = range(7)
"""Of `leaks`. The number is an effect for the first three, and a time for the others."""


class Parts(Struct):
    """Their addresses; 0 for one that the model does not need."""

    core: int
    conditions: int
    ode: int
    leaks: int
    kick: int
