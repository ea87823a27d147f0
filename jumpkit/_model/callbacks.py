"""Deterministic events: at given times, or when a condition turns true."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._model.jumps import Affect, Quantity, check_quantity, checked_affect


def _check_condition(condition: Any) -> None:
    if not callable(condition):
        raise ModelError(f"a condition must be a function f(u, p, t); got {condition!r}.")


@dataclass(frozen=True, eq=False)
class At:
    """Apply `affect` at each of `times` that lies in the span, its ends included.

    The affect is written as for a `Jump`, and may also change `p`, for that run only.
    """

    times: Any
    affect: Affect

    def __post_init__(self) -> None:
        try:
            times = np.sort(np.array(self.times, float).reshape(-1))
        except (TypeError, ValueError):
            times = np.array([np.nan])
        if not np.isfinite(times).all():
            raise ModelError(f"`At` takes a finite time or a list of them; got {self.times!r}.")
        times.flags.writeable = False
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "affect", checked_affect(self.affect))


@dataclass(frozen=True, eq=False)
class When:
    """Apply `affect` each time that `condition(u, p, t)` turns from false to true.

    The affect is written as for a `Jump`, and may also change `p`, for that run only.

    Args:
        at_start: Fire also if the condition is already true when the run starts.
        delay: As for a `Jump`: the affect applies that long after the condition turns true.
        name: What errors call this callback.
    """

    condition: Callable[..., Any]
    affect: Affect
    _: KW_ONLY
    at_start: bool = False
    delay: Quantity | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_condition(self.condition)
        if self.delay is not None:
            check_quantity("delay", self.delay)
        object.__setattr__(self, "affect", checked_affect(self.affect))


@dataclass(frozen=True, eq=False)
class StopWhen:
    """End the run, with status "stopped", as soon as `condition(u, p, t)` is true.

    Args:
        error: Fail instead, with a `SimulationError` that says this.
    """

    condition: Callable[..., Any]
    _: KW_ONLY
    error: str | None = None

    def __post_init__(self) -> None:
        _check_condition(self.condition)


Callback = At | When | StopWhen
