"""A population that grows within arrays of a fixed length."""

from typing import Any

import numpy as np


def vacancy(alive: Any) -> int:
    """The first index at which `alive` is 0: the place for a new member of a population.

    If there is none, the run ends in an error, so the capacity never bends the law.

    Example:
        `child = jk.vacancy(u.alive); u.alive[child] = 1`
    """
    place = int(np.argmax(alive == 0))
    if alive[place] != 0:
        raise ValueError("the population has filled its arrays. Make them longer.")
    return place
