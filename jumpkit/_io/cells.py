"""Numbers as people write them. Nothing that can be read two ways is guessed."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._native.struct import Floats

Cells = Sequence[tuple[int, str]]
"""The cells of one column, each after the number of its line."""

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}'\u2019\s]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for point, other in (".,", ",.")
}
_GROUPING = {point: re.compile(rf"[{other}'\u2019\s]") for point, other in (".,", ",.")}


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal sign."""
    return any(form.fullmatch(_signed(cell)) for form in _NUMBER.values())


def _signed(cell: str) -> str:
    return cell.replace("\u2212", "-")


def decimal_sign(cells: Cells, separator: str) -> str:
    """The decimal sign of the first number that can be read in only one way."""
    doubtful = None
    for line, cell in cells:
        if "," in cell or "." in cell:
            fits = [point for point, form in _NUMBER.items() if form.fullmatch(_signed(cell))]
            if len(fits) == 1:
                return fits[0]
            # Those who write decimal commas separate by semicolons, so "1.234" is in doubt there.
            if fits and doubtful is None and ("," in cell or separator == ";"):
                doubtful = line, cell
    if doubtful:
        raise ModelError(
            f"line {doubtful[0]}: {doubtful[1]!r} may have a decimal sign or a thousands "
            "separator, and no other number settles it. Pass `decimal=','` or `'.'`."
        )
    return "."


def numbers(cells: Cells, point: str, noun: str, optional: bool = False) -> Floats:
    """Finite numbers; or NaN for an empty cell, if they are `optional`."""
    values, form = np.empty(len(cells)), _NUMBER[point]
    for row, (line, cell) in enumerate(cells):
        if form.fullmatch(_signed(cell)):
            values[row] = value = float(_bare(cell, point))
            if math.isfinite(value):
                continue
        elif optional and cell.lower() in _MISSING:
            values[row] = math.nan
            continue
        reason = f" with the decimal sign {point!r}" if is_number(cell) else ""
        raise ModelError(
            f"line {line}: the {noun} {cell!r:.60} is not a finite number{reason}. Correct it, or "
            "remove the line."
        )
    return values


def exact_numbers(cells: Cells, point: str) -> list[Decimal]:
    """With all their digits, the cells that `numbers` has accepted."""
    return [Decimal(_bare(cell, point)) for _, cell in cells]


def _bare(cell: str, point: str) -> str:
    return _GROUPING[point].sub("", _signed(cell)).replace(",", ".")
