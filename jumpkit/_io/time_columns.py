"""Which columns of a table make up the time: one, or a date and the parts of a time of day."""

import re
from collections.abc import Callable, Iterable

from jumpkit._base.errors import ModelError
from jumpkit._io.cells import is_number
from jumpkit._io.delimited import Table
from jumpkit._io.stamps import CLOCK, DATE, DURATION, are_compact, unit_named

CALENDAR = ("year", "month", "d")
_CALENDAR_HEADINGS = {"year": "year|yr|yyyy", "month": "month|mon?", "d": "day?|dy|dd"}
_SHORT_HEADINGS = {"hh": "h", "ho": "h", "mi": "min", "se": "s", "ss": "s"}
_CLOCK_PARTS = ("h", "min", "s", "ms", "us", "ns")
_ABOUT_TIME = re.compile(
    r"time|zeit|^heure$|^h?ora$|^t$|^tod$|clock|hhmm|hms|^utc$|^gmt$|^ampm$|^tz$|zone|^frac"
)
_ABOUT_DATES = re.compile(r"^date|date$|^datum$|^fecha$|ymd|yymm|^days?$|^doy$|^jday$")
_ANOTHER_TIME = re.compile(r"dur|elapsed|length|^end|stop|finish|updat|modif|err|delay|^lag")
_MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)?(Z|\+00:00)?$")
_DIGITS_OF_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)")


def words_of(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", heading[:80]).lower())


def unit_in(heading: str) -> str | None:
    """The unit with which a heading ends, as `spike_s` and `Time (ms)` do."""
    words = words_of(heading)
    return unit_named(words[-1]) if words else None


def part_in(heading: str) -> str | None:
    """The part of a date or a time for which a heading stands, such as "year" or "min"."""
    bare = "".join(words_of(heading))
    for part, form in _CALENDAR_HEADINGS.items():
        if re.fullmatch(form, bare):
            return part
    return _SHORT_HEADINGS.get(bare) or (unit_named(bare) if len(bare) > 1 else None)


def is_about_dates(heading: str) -> bool:
    return any(map(_ABOUT_DATES.search, words_of(heading)))


def clock_of(digits: str) -> str | None:
    """10:30:00 for 103000; or None, if those are not the digits of a time of day."""
    match = _DIGITS_OF_CLOCK.fullmatch(digits)
    return ":".join(match.groups()) if match else None


class TimeColumns:
    """Looks at the cells, and not only the headings, of the columns that are `free`."""

    def __init__(self, table: Table, free: Iterable[int]) -> None:
        self._header = table.header
        self._cells = {k: [row[k] for row in table.rows] for k in free}
        self._kinds = {k: self._kind(k) for k in self._cells}
        self._parts = {k: self._part(k) for k in self._cells}

    def chosen(self, headed: list[int]) -> list[int]:
        """The columns of the time, the date first, given those whose headings say "time"."""
        if not any(self._cells.values()):
            return headed[:1]
        headed = headed or self._of_kind("stamp") or self._of_kind("date")
        calendar = [k for part in CALENDAR for k in self._of_part(part)]
        if len(calendar) == 3 and all(self._kinds[k] == "clock" for k in headed):
            return calendar + (headed or self._time_of_day(calendar))
        dates = [k for k in headed if self._kinds[k] == "date"]
        clocks = [k for k in headed if self._kinds[k] == "clock"]
        if len(clocks) == len(headed) == 1:
            dates = self._of_kind("date")
        if len(dates) == 1:
            found = dates + self._time_of_day(dates, clocks)
            if {*headed} <= {*found}:
                return found
        if len(several := sorted({*headed, *dates})) > 1:
            raise ModelError(
                f"each of the columns {self._names(several)} may hold the times. Pick with `time=`."
            )
        return headed

    def left_out(self, used: list[int]) -> list[str | int]:
        """The other columns that vary, and look like a part of the time that `used` lacks."""
        kinds = {self._kinds.get(k) for k in used}
        parts = {self._parts.get(k) for k in used}
        dated = bool(kinds & {"date", "stamp"}) or "year" in parts
        timed = bool(kinds & {"clock", "stamp"}) or "h" in parts
        found = []
        for k, kind in self._kinds.items():
            heading = self._header[k]
            if k in used or len(set(self._cells[k])) < 2:
                continue
            if _is_another_time(heading) and (timed or kind != "clock"):
                continue
            part = self._parts[k]
            if kind == "date" or part in CALENDAR or (kind == "number" and is_about_dates(heading)):
                lacking = not dated
            elif dated and not timed:
                lacking = kind in ("clock", "stamp") or self._may_be_time_of_day(k)
            elif timed:
                finer = part in _CLOCK_PARTS[2:] and part not in parts
                lacking = finer or {*map(str.upper, self._cells[k])} == {"AM", "PM"}
            else:
                lacking = part is not None
            found += [k] if lacking else []
        return self._names(found)

    def _time_of_day(self, date: list[int], headed: list[int] | None = None) -> list[int]:
        """The columns to add to a date: a clock; or hours, minutes and so on; or none."""
        clocks = headed or [
            k for k in self._of_kind("clock") if not _is_another_time(self._header[k])
        ]
        parts = [k for part in _CLOCK_PARTS for k in self._of_part(part)]
        if len(clocks) == 1:
            return clocks
        names = [self._parts[k] for k in parts]
        if not clocks and names[:1] == ["h"] and len(set(names)) == len(names):
            return parts
        doubtful = clocks or [k for k in self._cells if self._may_be_time_of_day(k)]
        rows = list(zip(*(self._cells[k] for k in date), strict=True))
        if len(rows) > 1 and len(set(rows)) == 1:  # The day of a recording, and no event's time.
            doubtful = doubtful or self._of_kind("number")
        if rest := self._names([k for k in doubtful if k not in date]):
            whole = self._names(date)
            raise ModelError(
                f"{whole} gives only the date, and the rest of the time may be in {rest}. Pass "
                f"`time={[*whole, rest[0]]}` to add them, `time={rest[:1]}` for that column alone, "
                f"or `time={whole}` for the date alone."
            )
        return []

    def _may_be_time_of_day(self, k: int) -> bool:
        heading = self._header[k]
        if _is_another_time(heading) or self._kinds[k] == "date" or not any(self._cells[k]):
            return False
        if any(map(CLOCK.fullmatch, self._cells[k])):
            return True
        timelike = any(map(_ABOUT_TIME.search, words_of(heading)))
        unit = unit_in(heading) if len(words_of(heading)) > 1 else self._parts[k]
        in_units = unit in _CLOCK_PARTS
        return (timelike or in_units) and any(cell[:1].isdigit() for cell in self._cells[k])

    def _kind(self, k: int) -> str | None:
        """What most of a column's cells are, so that one bad cell gets an error of its own."""
        cells = [cell for cell in self._cells[k][:200] if cell]
        if not cells:
            return None
        if all(map(_MIDNIGHT.search, cells)):  # As spreadsheets and pandas write a bare date.
            return "date"
        if is_about_dates(self._header[k]) and are_compact(cells):
            return "date" if len(cells[0]) == 8 else "stamp"
        about_time = any(map(_ABOUT_TIME.search, words_of(self._header[k])))
        if about_time and not unit_in(self._header[k]) and all(map(clock_of, self._cells[k])):
            if any(is_about_dates(heading) for heading in self._header):
                return "clock"
        tests: dict[str, Callable[[str], object]] = {
            "date": DATE.fullmatch,
            "clock": lambda cell: CLOCK.fullmatch(cell) or DURATION.fullmatch(cell),
            "stamp": lambda cell: DATE.match(cell) and ":" in cell,
            "number": is_number,
        }
        fits = (
            kind
            for kind, test in tests.items()
            if 2 * sum(map(bool, map(test, cells))) > len(cells)
        )
        return next(fits, None)

    def _of_kind(self, kind: str) -> list[int]:
        return [k for k, each in self._kinds.items() if each == kind]

    def _part(self, k: int) -> str | None:
        """Most parts must be whole: in a catalogue of earthquakes, Ms and Mo are magnitudes."""
        part = part_in(self._header[k]) if self._kinds[k] == "number" else None
        if part in (None, "d", "h", "min", "s"):
            return part
        return part if all(re.fullmatch(r"\d*(\.0)?", cell) for cell in self._cells[k]) else None

    def _of_part(self, part: str) -> list[int]:
        return [k for k, each in self._parts.items() if each == part]

    def _names(self, columns: list[int]) -> list[str | int]:
        return [self._header[k] or k for k in columns]


def _is_another_time(heading: str) -> bool:
    return any(map(_ANOTHER_TIME.search, words_of(heading)))
