"""`read_events`: observed events from a CSV file."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._io.cells import Cells, decimal_sign, elapsed, is_number, numbers
from jumpkit._io.delimited import Table, table_of, text_of
from jumpkit._native.struct import Floats, Ints
from jumpkit._results.events import Events, JumpNames

_HEADINGS = {
    "time": r"(event|spike|origin|arrival)?(t|time|timestamp|datetime|date)s?(ms|us|sec|seconds)?",
    "node": r"(node|jump|neuron|unit|channel|cell|sender|cluster|process|dim|dimension|component"
    r"|type|eventtype)s?(id|name|index)?",
    "mark": r"(mark|mag|magnitude)s?",
    "path": r"(path|trial|run|realization|realisation|replicate)(id)?",
}
_LARGEST_INDEX = 10**7  # Larger whole numbers are identifiers.
_WHOLE = re.compile(r"\+?\d{1,30}(?:[.,](?!000$)0+)?|\d(?:[.,]\d{1,30})?[eE]\+\d\d")


def read_events(
    path_or_file: Any,
    *,
    time: Any = None,
    node: Any = None,
    mark: Any = None,
    nodes: int | Iterable[Any] | None = None,
    where: Mapping[Any, Any] | None = None,
    unit: str | None = None,
    origin: Any = None,
    time_format: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Events:
    """Read a table with a row for each event, and sort it by time.

    The layout is worked out from the file. What could be read in two ways is an error that names
    the option which settles it.

    Args:
        time, node, mark: Each a column's heading or position, if it has no usual name. False says
            that there is no node, or no mark. `time` may be a pair: the date and the time of day.
        nodes: Their number, or their names in the model's order. By default whole numbers are
            indices from 0, and names are sorted.
        where: Keep only the rows with these cells, as in `{"trial": 3}`.
        unit: What timestamps are turned into: "us", "ms", "s", "min", "h" or "d".
        origin: The time, or ISO timestamp, that becomes 0. For timestamps, by default the earliest.
        time_format: A `strptime` format, for timestamps that are not ISO 8601.
        separator: One character; " " is any run of blanks.
        decimal: "." or ",".
        encoding: For a file that is not Unicode, such as "cp1252".
    """
    if decimal not in (None, ".", ","):
        raise ModelError(f"`decimal` must be '.' or ','; got {decimal!r}.")
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
        raise ModelError(f"`separator` must be one character; got {separator!r}.")
    named = [each for each in np.array(time, object).flat if isinstance(each, str)]

    def is_time(heading: str) -> bool:
        return _heads(heading, "time") or heading.casefold() in map(str.casefold, named)

    try:
        table = table_of(text_of(path_or_file, encoding), separator, is_time)
        table = _one_path(table, where or {})
        times, labels, marks = _columns(table, time, node, mark, separator is not None)
        point = decimal or decimal_sign([*times, *(marks or ())], table.separator)
        when = _times(times, point, unit, origin, time_format)
        jump, names = _nodes(labels or [(line, "0") for line in table.lines], nodes)
        sizes = np.full(len(when), np.nan) if marks is None else numbers(marks, point, "mark", True)
    except ModelError as error:
        is_path = isinstance(path_or_file, str | os.PathLike)
        label = repr(os.fspath(path_or_file)) if is_path else "the file"
        raise ModelError(f"cannot read events from {label}: {error}") from None
    order = np.argsort(when, kind="stable")
    return Events(when[order], jump[order], sizes[order], len(names), None, names)


def _heads(heading: str, role: str) -> bool:
    """Whether this is a usual heading for `role`, case, punctuation and a bracketed unit aside."""
    bare = re.sub(r"[(\[].*|[\W_]", "", heading[:80].lower())
    return re.fullmatch(_HEADINGS[role], bare) is not None


def _position(table: Table, wanted: Any) -> int:
    if isinstance(wanted, Integral):
        if not 0 <= int(wanted) < len(table.header):
            raise ModelError(
                f"it has {len(table.header)} columns, so none is at position {wanted}."
            )
        return int(wanted)
    found = [k for k, each in enumerate(table.header) if each.casefold() == str(wanted).casefold()]
    if len(found) > 1:
        raise ModelError(f"{len(found)} columns are headed {wanted!r}. Give a position, from 0.")
    if not found:
        raise ModelError(unknown_name("column", wanted, filter(None, table.header)))
    return found[0]


def _one_path(table: Table, where: Mapping[Any, Any]) -> Table:
    """The rows that `where` picks. Merging several trials would make a wrong process."""
    for heading, value in where.items():
        k = _position(table, heading)
        kept = [n for n, row in enumerate(table.rows) if row[k] == str(value)]
        if not kept:
            raise ModelError(f"no row has {value!r} under {heading!r}.")
        table = table._replace(
            rows=[table.rows[n] for n in kept], lines=[table.lines[n] for n in kept]
        )
    for k, heading in enumerate(table.header):
        if _heads(heading, "path") and len({row[k] for row in table.rows}) > 1:
            raise ModelError(
                f"the column {heading!r} shows that it holds several paths. Pick one, as in "
                f"`where={ {heading: table.rows[0][k]} }`."
            )
    return table


def _columns(
    table: Table, time: Any, node: Any, mark: Any, separated: bool
) -> tuple[Cells, Cells | None, Cells | None]:
    """The cells of the times, the nodes and the marks."""
    given = {"time": time, "node": node, "mark": mark}
    places = {
        role: []
        if wanted is False
        else [_position(table, k) for k in np.array(wanted, object).flat]
        for role, wanted in given.items()
        if wanted is not None
    }
    if not any(table.header) and time is None:
        places = _unheaded(table, separated) | places
    for role in given:
        if role not in places:
            places[role] = _headed(table, role, {k for each in places.values() for k in each})
    used = {k for each in places.values() for k in each}
    spare = [
        heading or k
        for k, heading in enumerate(table.header)
        if k not in used and not _heads(heading, "path") and any(row[k] for row in table.rows)
    ]
    if not places["time"]:
        raise ModelError(f"which column holds the times? Pass `time=`, one of {spare!r:.200}.")
    if spare and not places["node"] and node is not False:
        raise ModelError(
            f"which column holds the nodes? Pass `node=`, one of {spare!r:.200}; or `node=False` "
            "if all the events are of one kind."
        )

    def cells(role: str) -> Cells:
        texts = (" ".join([row[k] for k in places[role]]) for row in table.rows)
        return list(zip(table.lines, texts, strict=True))

    return cells("time"), *(cells(role) if places[role] else None for role in ("node", "mark"))  # type: ignore[return-value]


def _headed(table: Table, role: str, used: set[int]) -> list[int]:
    found = [k for k, each in enumerate(table.header) if k not in used and _heads(each, role)]
    headings = [table.header[k] for k in found]
    if sorted(map(str.lower, headings)) == ["date", "time"]:
        found.sort(key=lambda k: table.header[k].lower())
        if all(":" in row[found[1]] for row in table.rows):
            return found
    if len(found) > 1:
        raise ModelError(
            f"each of the columns {headings} may hold the {role}s. Pick with `{role}=`."
        )
    return found


def _unheaded(table: Table, separated: bool) -> dict[str, list[int]]:
    """Time, node and mark, in that order, if the cells allow no other reading."""
    width, rows = len(table.header), table.rows
    if width > 1:
        timelike = any(row[0][:1].isdigit() and isinstance(_node_key(row[0]), str) for row in rows)
        nodelike = all(isinstance(_node_key(row[1]), int) or not is_number(row[1]) for row in rows)
        if not (timelike and nodelike and width <= 3):
            commas = table.separator == "," and width == 2 and not separated
            raise ModelError(
                "it has no header, and its cells do not show which column is which. Give "
                "positions, as in `time=0, node=1`"
                + (
                    "; or `separator=';'`, if it is one column with decimal commas."
                    if commas
                    else "."
                )
            )
    return {role: [k] if k < width else [] for k, role in enumerate(("time", "node", "mark"))}


def _times(cells: Cells, point: str, unit: str | None, origin: Any, layout: str | None) -> Floats:
    if cells and (layout is not None or not any(is_number(cell) for _, cell in cells)):
        return elapsed(cells, unit, origin, layout)
    if cells and (unit is not None or not isinstance(origin, Real | None)):
        raise ModelError(
            f"its times are plain numbers, such as {cells[0][1]!r}, which are taken as they are. "
            "Leave out `unit`, and give any `origin` as a number."
        )
    return numbers(cells, point, "time") - (float(origin or 0) if cells else 0.0)


def _nodes(cells: Cells, nodes: Any) -> tuple[Ints, JumpNames]:
    """The index of each event's node, and the names of all."""
    first_line = {cell: line for line, cell in reversed(cells)}
    keys = {cell: _node_key(cell) for cell in first_line}
    for cell, line in first_line.items():
        if not cell:
            raise ModelError(f"line {line} has no node. Give it one, or remove the line.")
        if re.search("[\udc80-\udcff]", cell):
            raise ModelError(
                f"line {line}: the node {cell.encode(errors='surrogateescape')!r:.60} is not "
                "UTF-8. Give the file's `encoding=`, such as 'cp1252' for Excel in western Europe."
            )
    found: Any = set(keys.values())
    if nodes is None and all(isinstance(key, int) and key <= _LARGEST_INDEX for key in found):
        nodes = max(found, default=-1) + 1
    elif nodes is None:
        _check_spellings(first_line, keys)
    known: Any
    if isinstance(nodes, Integral):
        known, names = range(int(nodes)), JumpNames.defined([("node", int(nodes))])
    else:
        listed = sorted(found, key=_natural) if nodes is None else list(nodes)
        known = {_node_key(str(name)): k for k, name in enumerate(listed)}
        names = JumpNames.defined((str(name), None) for name in listed)
        if len(known) < len(listed):
            raise ModelError("`nodes` has a name twice.")
    for cell, key in keys.items():
        if (isinstance(known, range) and isinstance(key, str)) or key not in known:
            raise ModelError(
                f"line {first_line[cell]}: the node {cell!r:.60} is not among `nodes`, which are "
                f"{known if isinstance(known, range) else names!r}. List every name, in order."
            )
    return np.array([known[keys[cell]] for _, cell in cells], np.int64), names


def _check_spellings(first_line: dict[str, int], keys: dict[str, int | str]) -> None:
    """One odd cell must not split a node in two, nor turn all the indices into names."""
    named = [cell for cell, key in keys.items() if isinstance(key, str)]
    if odd := named if len(named) < len(keys) else [cell for cell in named if is_number(cell)]:
        raise ModelError(
            f"line {first_line[odd[-1]]}: the node {odd[-1]!r:.60} is not a whole number from 0, "
            "and nodes are either all such or all words. Correct it, or list all the `nodes`."
        )
    seen: dict[str, str] = {}
    for cell, line in first_line.items():
        other = seen.setdefault(unicodedata.normalize("NFKC", cell).casefold().rstrip("."), cell)
        if keys[other] != keys[cell]:
            raise ModelError(
                f"line {line} has the node {cell!r:.60}, and line {first_line[other]} has "
                f"{other!r:.60}. Spell them alike; or, if they are two, list all the `nodes`."
            )


def _node_key(cell: str) -> int | str:
    """The same for 3, 3.0 and 3e+00; and without the apostrophe that disarms a formula."""
    if _WHOLE.fullmatch(cell) and (number := Fraction(cell.replace(",", "."))).denominator == 1:
        return int(number)
    return re.sub(r"^'(?=[=+@-])", "", cell)


def _natural(name: int | str) -> tuple[list[Any], str]:
    """An order in which n2 comes before n10."""
    parts = re.split(r"(\d{1,30})", str(name))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], str(name)
