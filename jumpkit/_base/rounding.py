"""Times that differ only by rounding are one time."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Time = TypeVar("_Time", float, NDArray[np.float64])

_OF_THE_TIME, _OF_THE_ELAPSED = 1e-15, 1e-13  # The second allows for times that were summed.


def slack(t: _Time, start: float) -> _Time:
    """How far another time may lie from `t`, in a run that began at `start`, and be the same."""
    return _OF_THE_TIME * abs(t) + _OF_THE_ELAPSED * abs(t - start)
