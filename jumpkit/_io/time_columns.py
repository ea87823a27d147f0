"""Which columns of a table make up the time: one, or a date and the parts of a time of day."""

import re
from collections.abc import Callable, Iterable
from itertools import pairwise

from jumpkit._base.errors import ModelError
from jumpkit._io.cells import is_number
from jumpkit._io.delimited import Table
from jumpkit._io.stamps import CLOCK, DATE, DURATION, are_compact, unit_named

CALENDAR = ("year", "month", "d")
_CALENDAR_HEADINGS = {"year": "year|yr|yyyy", "month": "month|mon?", "d": "day?|dy|dd"}
_SHORT_HEADINGS = {"hh": "h", "ho": "h", "mi": "min", "se": "s", "ss": "s"}
# These headings mean a part only after another one: "mm" after "yyyy" is not "mm" after "hh".
_FOLLOWERS = {
    "year": {"m": "month", "mm": "month"},
    "month": {"d": "d"},
    "min": {"s": "s", "sc": "s"},
}
_MINUTES = ("m", "mm")
_CLOCK_PARTS = ("h", "min", "s", "ms", "us", "ns")
_ABOUT_TIME = re.compile(
    r"time|zeit|^heure$|^h?ora$|^t$|^tod$|clock|hhmm|hms|^utc$|^gmt$|^ampm$|^tz$|zone|^frac"
    r"|^hours?$|^hrmn$|^stunde$|^uhr$"
)
_ABOUT_DATES = re.compile(
    r"^date|date$|^datum$|^fecha$|ymd|yymm|^days?$|^doy$|^jday$|^jour$|^d[ií]a$|^giorno$"
)
_ANOTHER_TIME = re.compile(r"^(dur|elapsed|length|end|stop|finish|err|delay|lag)|updat|modif")
_REFINES_CLOCK = re.compile(r"^subsec|^frac$|^fractional$|^tz$|timezone|^utc$|^gmt$")
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00(\.0+)?)? ?AM)(Z|[-+]\d\d:?\d\d)?$")
_HALF_OF_DAY = re.compile(r"[ap]\.? ?m\.?", re.I)
_LOOSE_CLOCK = re.compile(
    r"([01]?\d|2[0-4])( ?h ?([0-5]\d\w*)?|([.\- ])[0-5]\d\4[0-5]\d([.,]\d+)?"
    rf"|([.:]\d\d)* ?{_HALF_OF_DAY.pattern})",
    re.I,
)
_PADDED_CLOCK = re.compile(r"([01]\d|2[0-3])[.:]?[0-5]\d([0-5]\d([.,]\d+)?)?")
_UNLIKELY_BY_CHANCE = 8  # So many pairs of rows of one date, each in the order of a column.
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


def parts_in(headings: list[str]) -> list[str | None]:
    """The same for a row of headings, in which a short one may be explained by its neighbour."""
    bare = ["".join(words_of(heading)) for heading in headings]
    parts: list[str | None] = []
    for k, (heading, word) in enumerate(zip(headings, bare, strict=True)):
        before, after = "".join(bare[k - 1 : k] if k else []), "".join(bare[k + 1 : k + 2])
        part = _FOLLOWERS.get((parts[-1] if parts else None) or "", {}).get(word) or part_in(
            heading
        )
        if word == "h" and after in ("m", "mm", "min"):
            part = "h"
        elif (word, after) == ("min", "max"):
            part = None
        elif word in _MINUTES and parts[-1:] == ["h"]:  # After "hour" alone, M may be a magnitude.
            part = "min" if before in ("h", "hh") or unit_named(after) == "s" else None
        parts.append(part)
    return parts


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
        parts = parts_in(table.header)
        self._parts = {k: self._part(k, parts[k]) for k in self._cells}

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
        numbered_days = any(is_about_dates(self._header[k]) for k in used)  # As in a spreadsheet.
        timed = "clock" in kinds or "h" in parts or any(map(self._has_times_of_day, used))
        found = []
        for k, kind in self._kinds.items():
            heading, cells = self._header[k], self._cells[k]
            if timed and k not in used and cells and all(map(_HALF_OF_DAY.fullmatch, cells)):
                found.append(k)  # Even if all are PM, since 12:30 comes before 1:00.
                continue
            if k in used or len(set(cells)) < 2:
                continue
            if _is_another_time(heading) and (timed or not (kind == "clock" or _are_clocks(cells))):
                continue
            part = self._parts[k]
            if kind == "date" or part in CALENDAR or (kind == "number" and is_about_dates(heading)):
                lacking = not dated
            elif (dated or numbered_days) and not timed:
                lacking = kind in ("clock", "stamp") or self._may_be_time_of_day(k)
                lacking = lacking or _are_clocks(cells) or self._restarts_daily(k, used)
            else:
                if "h" in parts and "".join(words_of(heading)) in _MINUTES:
                    part = self._part(k, "min") if all(map(str.isdigit, cells)) else None
                finer = _CLOCK_PARTS[1 if "h" in parts else 2 :]
                lacking = self._refines(k) or (
                    part in (finer if timed else _CLOCK_PARTS + CALENDAR) and part not in parts
                )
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
        whole_clock = names[:3] == list(_CLOCK_PARTS[: min(len(names), 3)])
        if not clocks and names and whole_clock and len(set(names)) == len(names):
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

    def _has_times_of_day(self, k: int) -> bool:
        """Whether a column has stamps, and not dates to which an export has added one same hour."""
        if self._kinds.get(k) != "stamp":
            return False
        cells = set(self._cells[k])
        hours = {match and match[0] for match in map(CLOCK.search, cells)}
        return len(cells) == 1 or len(hours) > 1 or None in hours

    def _refines(self, k: int) -> bool:
        """Whether a column is headed as a part of a second, or as a time zone."""
        words = words_of(self._header[k])
        if self._kinds[k] in ("stamp", "date") or all(map(CLOCK.fullmatch, self._cells[k])):
            return False  # The same time once more, as under "time_utc".
        return words[-1:] in (["usec"], ["nsec"]) or any(map(_REFINES_CLOCK.search, words))

    def _restarts_daily(self, k: int, date: list[int]) -> bool:
        """Whether numbers keep rising within each date, and fall back between dates."""
        try:
            values = [float(cell.replace(",", ".")) for cell in self._cells[k]]
        except ValueError:
            return False
        days = list(zip(*(self._cells[each] for each in date if each in self._cells), strict=True))
        steps = [(a == b, y - x) for (a, x), (b, y) in pairwise(zip(days, values, strict=False))]
        within = [step for same, step in steps if same and step]
        if len(within) < _UNLIKELY_BY_CHANCE or min(within) * max(within) < 0:
            return False
        return any(step * within[0] < 0 for _, step in steps)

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
        # Unless its heading says otherwise, 06.10.30 is more likely a time of day than a date.
        dotted = all(map(_LOOSE_CLOCK.fullmatch, cells)) and not is_about_dates(self._header[k])
        tests: dict[str, Callable[[str], object]] = {
            "date": lambda cell: DATE.fullmatch(cell) and not dotted,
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

    def _part(self, k: int, part: str | None) -> str | None:
        """Most parts must be whole: in a catalogue of earthquakes, Ms and Mo are magnitudes."""
        part = part if self._kinds[k] == "number" else None
        if part in (None, "d", "h", "min", "s"):
            return part
        figures = filter(is_number, self._cells[k])
        return part if all(re.fullmatch(r"\d+(\.0)?", cell) for cell in figures) else None

    def _of_part(self, part: str) -> list[int]:
        return [k for k, each in self._parts.items() if each == part]

    def _names(self, columns: list[int]) -> list[str | int]:
        return [self._header[k] or k for k in columns]


def _are_clocks(cells: list[str]) -> bool:
    """Whether cells are times of day in a form that is not read, such as 6h30, 6 PM or 0630."""
    cells = [cell for cell in cells if cell]
    if all(map(_PADDED_CLOCK.fullmatch, cells)):  # Nobody else writes 0630 or 06.30.
        return any(cell.startswith("0") for cell in cells)
    return 2 * sum(bool(_LOOSE_CLOCK.fullmatch(cell)) for cell in cells) > len(cells)


def _is_another_time(heading: str) -> bool:
    return any(map(_ANOTHER_TIME.search, words_of(heading)))
