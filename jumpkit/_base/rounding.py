"""Times that differ only by rounding are one time."""

from typing import Any

OF_THE_TIME, OF_THE_ELAPSED = 1e-15, 1e-13  # The second allows for times that were summed.


def slack(t: Any, start: float) -> Any:
    """How far another time may lie from `t`, in a run that began at `start`, and be the same."""
    return OF_THE_TIME * abs(t) + OF_THE_ELAPSED * abs(t - start)
