"""`RegularJump`: a vector of rates and a matrix of changes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._model.jumps import JumpFamily


class RegularJump(JumpFamily):
    """Jumps in the form that tau-leaping is usually given them. Every aggregator runs it.

    Args:
        rate: One rate for each jump: numbers, the name of an array parameter, or `f(u, p, t)`.
        changes: The stoichiometric matrix, dense or sparse, with a row for each variable and a
            column for each jump. If the variables have names, a dict of each one's row; or, for a
            variable that is an array, of its matrix.
        name: What results and errors call these jumps.
        constant: As for a `JumpFamily`.
    """

    def __init__(
        self, rate: Any, changes: Any, *, name: str | None = None, constant: bool | None = None
    ) -> None:
        rows = _rows(changes)
        sizes = {len(row) for row in rows.values()}
        if len(sizes) != 1:
            raise ModelError(
                "every row of `changes` needs one entry for each jump; got rows of length "
                f"{sorted(sizes)}."
            )
        size = sizes.pop()
        super().__init__(size, _member_rate(rate, size), rows, name=name, constant=constant)


def _numbers(role: str, given: Any, dimensions: tuple[int, ...], form: str) -> Any:
    try:
        array = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim not in dimensions or not np.isfinite(array).all():
        raise ModelError(f"`{role}` must be {form}; got {given!r:.80}.")
    return array


def _rows(changes: Any) -> dict[Any, Any]:
    """Each variable's increments, under the key that a dict affect would use."""
    form = "a matrix of finite numbers, shaped (variables, jumps), or a dict of its rows"
    if not isinstance(changes, Mapping):
        return dict(enumerate(_numbers("changes", changes, (2,), form)))
    rows: dict[Any, Any] = {}
    for name, given in changes.items():
        block = _numbers("changes", given, (1, 2), form)
        rows |= {name: block} if block.ndim == 1 else {(name, k): r for k, r in enumerate(block)}
    return rows


def _member_rate(rate: Any, size: int) -> str | Callable[..., Any]:
    if isinstance(rate, str):
        return rate
    complaint = f"`rate` must give {size} rates, one for each column of `changes`."
    if not callable(rate):
        numbers = _numbers("rate", rate, (1,), "a vector of finite numbers, a name or a function")
        if len(numbers) != size or (numbers < 0).any():
            raise ModelError(f"{complaint} None may be negative; got {rate!r:.80}.")
        return lambda i, u, p, t: numbers[i]

    def member_rate(i: int, u: Any, p: Any, t: float) -> Any:
        rates = rate(u, p, t)
        if len(rates) != size:
            raise ModelError(complaint)
        return rates[i]

    return member_rate
