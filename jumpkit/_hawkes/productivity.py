"""The productivity of the ETAS model, whose steepness is a parameter."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError


@dataclass(frozen=True)
class Utsu:
    """The `productivity` `exp(alpha * (mark - reference))`, which makes `alpha` a parameter."""

    alpha: float
    reference: float = 0.0

    def __post_init__(self) -> None:
        for name, given in list(vars(self).items()):
            number = given[()] if isinstance(given, np.ndarray) else given
            if not (isinstance(number, Real) and math.isfinite(number)):
                raise ModelError(
                    f"the `{name}` of Utsu must be one finite number; got {given!r:.60}."
                )
            vars(self)[name] = float(number)

    def __call__(self, mark: Any) -> Any:
        """The factor for a mark, or for an array of them."""
        return np.exp(self.alpha * (mark - self.reference))
