"""Numbers and timestamps as people write them. Nothing that can be read two ways is guessed."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._native.struct import Floats

Cells = Sequence[tuple[int, str]]
"""The cells of one column, each after the number of its line."""

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELT = {
    "microsecond": "us",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}'\u2019\s]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for point, other in (".,", ",.")
}
_GROUPING = {point: re.compile(rf"[{other}'\u2019\s]") for point, other in (".,", ",.")}
_CLOCK = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_WITH_MONTH_NAMES = [
    day + clock
    for clock in (" %H:%M:%S", " %H:%M:%S.%f", " %H:%M", "")
    for day in ("%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y")
]
_YEAR_FIRST = re.compile(r"^(\d{4})[/.](\d\d)[/.](\d\d)")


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
    values, form, grouping = np.empty(len(cells)), _NUMBER[point], _GROUPING[point]
    for row, (line, cell) in enumerate(cells):
        if form.fullmatch(text := _signed(cell)):
            values[row] = value = float(grouping.sub("", text).replace(",", "."))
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


def elapsed(cells: Cells, unit: str | None, origin: Any, layout: str | None) -> Floats:
    """Timestamps, as so many `unit` after `origin`, which is by default the earliest.

    Times with no date, such as 01:02:03.5, count from 00:00:00.
    """
    stamps = [_stamp(f"line {line}: the time", cell, layout) for line, cell in cells]
    if unit is None:
        raise ModelError(
            f"its times are timestamps, such as {cells[0][1]!r}. Say what the model's unit of time "
            f"is, with `unit=`: one of {', '.join(_SECONDS)}."
        )
    seconds = _SECONDS.get(unit) or _SECONDS.get(_SPELT.get(str(unit).lower().rstrip("s"), ""))
    if seconds is None:
        raise ModelError(unknown_name("unit", unit, _SECONDS))
    kind = _kind(stamps[0])
    for (line, cell), stamp in zip(cells, stamps, strict=True):
        if _kind(stamp) != kind:
            raise ModelError(
                f"line {line}: {cell!r} has {_kind(stamp)}, and line {cells[0][0]} has {kind}. "
                "Write all the times alike."
            )
    if origin is None:
        start = timedelta(0) if isinstance(stamps[0], timedelta) else min(stamps)
    else:
        text = origin.isoformat() if isinstance(origin, date) else str(origin)
        start = _stamp("the origin", text, None)
        if _kind(start) != kind:
            raise ModelError(f"`origin` has {_kind(start)}, and the times have {kind}.")
    return np.array([(stamp - start).total_seconds() for stamp in stamps]) / seconds


def _kind(stamp: datetime | timedelta) -> str:
    if isinstance(stamp, timedelta):
        return "no date"
    return "a time zone" if stamp.tzinfo else "a date and no time zone"


def _stamp(label: str, cell: str, layout: str | None) -> Any:
    try:
        if layout is not None:
            return datetime.strptime(cell, layout)
        if clock := _CLOCK.fullmatch(cell):
            hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups())
            return timedelta(hours=hours, minutes=minutes, seconds=seconds)
        for spelt in _WITH_MONTH_NAMES if re.search("[a-z]{2}", cell) else ():
            with contextlib.suppress(ValueError):
                return datetime.strptime(re.sub(r"[-,\s]+", " ", cell), spelt)
        return datetime.fromisoformat(_YEAR_FIRST.sub(r"\1-\2-\3", cell.replace(" UTC", "Z")))
    except ValueError:
        if layout is not None:
            raise ModelError(f"{label} {cell!r:.60} does not fit the format {layout!r}.") from None
        raise ModelError(
            f"{label} {cell!r:.60} is not a number, nor a timestamp such as 2024-01-31 12:00:00. "
            "Correct it, or say how dates are written, as in `time_format='%d/%m/%Y %H:%M'`."
        ) from None
