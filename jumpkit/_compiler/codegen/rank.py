"""Nodes that search and read a table, for a graph that is on its way to machine code.

They have no interval, derivative or JAX form, and a user's function cannot produce them.
"""

from collections.abc import Iterable

from jumpkit._compiler.expr.graph import Expr, node

_CHAINS = 2  # Of additions, which run side by side.


def rank(level: Expr, steps: Iterable[Expr]) -> Expr:
    """How many of the `steps` are at most `level`. None of them may have a sign, not even -0.0."""
    return node("rank", (level, *steps))


def entry(table: Iterable[float], position: Expr) -> Expr:
    """The number in a table at a `position` that `rank` gave."""
    return node("entry", (position,), tuple(map(float, table)))


def rank_assembly(r: str, level: str, *steps: str) -> str:
    """Floats without a sign compare as their bits do, and a processor can count the carries."""
    lines, counts = [f"{r}.level = bitcast double {level} to i64"], ["0"] * _CHAINS
    for k, step in enumerate(steps):
        lines.append(f"{r}.bits{k} = bitcast double {step} to i64")
        lines.append(f"{r}.is{k} = icmp ult i64 {r}.level, {r}.bits{k}")
        lines.append(f"{r}.one{k} = zext i1 {r}.is{k} to i64")
        lines.append(f"{r}.above{k} = add i64 {counts.pop(0)}, {r}.one{k}")
        counts.append(f"{r}.above{k}")
    lines.append(f"{r}.rest = sub i64 {len(steps)}, {counts[0]}")
    lines.append(f"{r}.count = sub i64 {r}.rest, {counts[1]}")
    return "\n".join([*lines, f"{r} = sitofp i64 {r}.count to double"])


def entry_assembly(r: str, position: str, address: str) -> str:
    """`position` names the result of a `rank`, and `address` is the table's."""
    place = f"ptr inttoptr (i64 {address} to ptr), i64 {position}.count"
    return f"{r}.at = getelementptr inbounds double, {place}\n{r} = load double, ptr {r}.at"
