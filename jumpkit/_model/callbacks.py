"""Deterministic events: at given times, or when a condition turns true."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._model.jumps import Affect, Quantity, check_quantity, checked_affect


def _check_condition(condition: Any) -> None:
    if not callable(condition):
        raise ModelError(f"a condition must be a function f(u, p, t); got {condition!r}.")


def _is_numeral(text: str) -> bool:
    return text.strip().lstrip("+-.")[:1].isdigit()


@dataclass(frozen=True, eq=False)
class At:
    """Apply `affect` at each of `times` that lies in the span, its ends included.

    The affect is written as for a `Jump`, and may also change `p`, for that run only.

    Args:
        times: One or several; or the name of a parameter that holds them, which may then be swept
            or changed by a callback.
        save_before: A state that is saved at such a time is the one before the affect, as for a
            counter that it resets.
    """

    times: Any
    affect: Affect
    _: KW_ONLY
    save_before: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "affect", checked_affect(self.affect))
        if isinstance(self.times, str) and not _is_numeral(self.times):
            return
        try:
            times = np.sort(np.array(self.times, float).reshape(-1))
        except (TypeError, ValueError):
            times = np.array([np.nan])
        if not np.isfinite(times).all():
            raise ModelError(
                f"`At` takes a finite time, a list, or a parameter's name; got {self.times!r}."
            )
        times.flags.writeable = False
        object.__setattr__(self, "times", times)


@dataclass(frozen=True, eq=False)
class When:
    """Apply `affect` each time that `condition(u, p, t)` turns from false to true.

    The affect is written as for a `Jump`, and may also change `p`, for that run only.

    Args:
        at_start: Fire also if the condition is already true when the run starts.
        delay: As for a `Jump`: the affect applies that long after the condition turns true.
        name: What errors call this callback.
        size: Make it a family of so many. As in a `JumpFamily`, each function then takes the
            member's index first, and an array of that length in a dict means its element.
        save_before: As for `At`.
    """

    condition: Callable[..., Any]
    affect: Affect
    _: KW_ONLY
    at_start: bool = False
    delay: Quantity | None = None
    name: str | None = None
    size: int | None = None
    save_before: bool = False

    def __post_init__(self) -> None:
        if not (self.size is None or (isinstance(self.size, Integral) and self.size >= 0)):
            raise ModelError(f"the `size` of a `When` must be a whole number; got {self.size!r}.")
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
