"""Expression graphs to machine code.

Bodies of one shape share one function and differ only in a row of data, so a thousand similar
rates cost LLVM no more than one.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from llvmlite.binding import ModuleRef

from jumpkit._compiler.codegen.lookups import dissect_lookup, lookup_assembly, with_helpers
from jumpkit._compiler.codegen.packing import VECTOR, WIDTH, packed, packing_assembly
from jumpkit._compiler.codegen.rank import entry_assembly, rank_assembly
from jumpkit._compiler.codegen.vectors import widened, with_vector_functions
from jumpkit._compiler.expr.graph import OPERATIONS, Expr, constant, walk
from jumpkit._compiler.expr.operations import calling, literal
from jumpkit._compiler.expr.special import PREFIX, address_in_scipy
from jumpkit._model.types import Array
from jumpkit._native import llvm
from jumpkit._native.cache import compiled, ledger
from jumpkit._native.frame import Frame, complain, draw
from jumpkit._native.primitives import call, prefetch
from jumpkit._native.struct import Floats, Indices, Ints, Struct, address_of, inline_kernel

_QUICKLY_ABOVE = 12_000  # Instructions. LLVM's better code generator is slow on huge functions.
_MOST_OPTIMISED = 4000  # Nodes, past which LLVM's optimiser takes too long.
_OUTGROWS_CACHE = 4000  # Routines.
WIDE = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
_CALLED = re.compile(r"call double @([\w.]+)\(([^)]*)\)")


class Body(NamedTuple):
    """What a routine returns, writes to `out` by position, and stores in the values by slot.

    Everything is read before anything is written. A slot that is computed is an expression.
    """

    result: Expr = constant(0.0)
    outputs: Sequence[tuple[Any, Expr]] = ()
    stores: Sequence[tuple[Any, Expr]] = ()

    def graphs(self) -> list[Expr]:
        """All that it computes, in the order in which it does, which is that of its draws."""
        in_place = [x.args[0] for k, x in self.outputs if _is_in_place(k, x)]
        written = [x for k, x in self.outputs if not _is_in_place(k, x)]
        written += [x for _, x in self.stores]
        computed = [slot for slot, _ in self.stores if isinstance(slot, Expr)]
        return [*in_place, *written, *computed, self.result]


def _is_in_place(position: object, output: Expr) -> bool:
    """Whether an untraced function has itself written this output."""
    return output.op == "fetch" and output.payload == position


class Routines(Struct):
    """A numbered set of compiled bodies. The address of one that is missing is 0.

    Attributes:
        rows: Where each body's data lie, counted from here. Only large sets have it.
    """

    addresses: Ints
    members: Indices
    rows: Ints = np.empty(0, np.int64)

    @inline_kernel
    def expect(self, number: int) -> None:
        """Start to fetch from memory what a call needs first."""
        prefetch(self.addresses, number)
        prefetch(self.members, number)
        prefetch(self.rows, number)

    @inline_kernel
    def expect_row(self, number: int) -> None:
        """And some time later, what it needs next."""
        if len(self.rows):
            prefetch(self.rows, self.rows[number])
            prefetch(self.rows, self.rows[number] + 7)

    @inline_kernel
    def run(self, number: int, values: Floats, t: float, out: Floats, frame: Frame) -> float:
        """Run one body, and return its result."""
        return call(self.addresses[number], values, t, self.members[number], out, frame)


class _Group:
    """The bodies that share a shape: whose they are, and what each has for the shape's operands."""

    def __init__(self, shape: tuple[Any, ...]) -> None:
        self.shape = shape
        self.numbers: list[Any] = []
        self.operands: list[list[Array | float]] = []

    def columns(self) -> Sequence[Array | float]:
        if np.ndim(self.numbers[0]) == 0:
            return [np.array(column) for column in zip(*self.operands, strict=True)]
        if len(self.numbers) == 1:  # One body with lanes.
            return self.operands[0]
        sizes = list(map(len, self.numbers))
        return [
            np.concatenate(list(map(np.broadcast_to, column, sizes)))
            for column in zip(*self.operands, strict=True)
        ]


def emit(bodies: Iterable[tuple[Any, Body]], count: int) -> Routines:
    """Compile `count` routines. A body with lanes comes with an array of routine numbers."""
    groups: dict[Hashable, _Group] = {}
    keep: list[object] = []
    for number, body in bodies:
        shape, operands = _dissect(body, keep)
        group = groups.setdefault((shape, np.ndim(number)), _Group(shape))
        group.numbers.append(number)
        group.operands.append(operands)
    routines = Routines(addresses=np.zeros(count, np.int64), members=np.zeros(count, np.int32))
    if groups:
        with ledger.entry():
            writers = [_Writer(group, keep) for group in groups.values()]
            text = "\n".join(writer.function(f"f{k}") for k, writer in enumerate(writers))
            effort = 0 if text.count("\n") > _QUICKLY_ABOVE * len(groups) ** 0.5 else 1
            library = llvm.Library(llvm.assemble(_module(text), effort))
        if count > _OUTGROWS_CACHE and any(writer.table.size for writer in writers):
            routines.rows = np.zeros(count, np.int64)
        for k, (group, writer) in enumerate(zip(groups.values(), writers, strict=True)):
            numbers = np.hstack(group.numbers) if np.ndim(group.numbers[0]) else group.numbers
            routines.addresses[numbers] = library.address(f"f{k}")
            routines.members[numbers] = np.arange(len(numbers))
            if len(routines.rows) and writer.table.size:
                first = address_of(writer.table) - address_of(routines.rows)
                routines.rows[numbers] = (
                    first + writer.table.strides[0] * np.arange(len(numbers))
                ) // 8
        vars(routines)["_keep"] = (library, keep)
    return routines


def emit_one(body: Body) -> Routines:
    """Compile one routine, whose number is 0."""
    return emit([(0, body)], 1)


def emit_packed(body: Body) -> Routines:
    """The same, but with like outputs and the like terms of sums in vector registers."""
    result, *graphs = packed([body.result, *(x for _, x in body.outputs)])
    outputs = [(place, x) for (place, _), x in zip(body.outputs, graphs, strict=True)]
    body = Body(result, outputs, body.stores)
    nodes = walk([result, *graphs])
    if len(nodes) > _MOST_OPTIMISED or not any(x.op.startswith("vector") for x in nodes):
        return emit_one(body)
    text, keep = assembly_of(body, "packed")
    return link_optimised(text.replace(" internal", "", 1), "packed", keep)


def assembly_of(body: Body, name: str) -> tuple[str, list[Any]]:
    """One body as an internal LLVM function, and the objects whose addresses it holds."""
    keep: list[object] = []
    shape, operands = _dissect(body, keep)
    group = _Group(shape)
    group.numbers, group.operands = [0], [operands]
    return _Writer(group, keep).function(name).replace("define", "define internal", 1), keep


def link_optimised(text: str, name: str, keep: list[object]) -> Routines:
    """Fully optimise and compile some assembly. Its function `name` becomes routine 0."""
    with ledger.entry():
        module = _module(text)
        llvm.optimise(module)
        library = llvm.Library(llvm.assemble(module))
    routines = Routines(addresses=np.array([library.address(name)]), members=np.zeros(1, np.int32))
    vars(routines)["_keep"] = (library, keep)
    return routines


def _module(text: str) -> ModuleRef:
    """Parse functions, after declaring the mathematical ones that they call."""
    text = with_vector_functions(text, same_bits=False)
    called = {name: passed for name, passed in _CALLED.findall(text) if "ptr" not in passed}
    for name, passed in called.items():
        if f"define internal double @{name}(" in text:
            continue
        count = passed.count(",") + 1
        if name.startswith(PREFIX):
            llvm.add_symbol(name, address_in_scipy(name.removeprefix(PREFIX), count))
        parameters = ", ".join(["double"] * count)
        text += f"\ndeclare double @{name}({parameters}) memory(none) nounwind willreturn"
    return llvm.parse(with_helpers(text))


def _dissect(body: Body, keep: list[object]) -> tuple[tuple[object, ...], list[Array | float]]:
    """A body's shape, as a list of steps, and the operands that those steps take in turn."""
    outputs = [(k, x) for k, x in body.outputs if not _is_in_place(k, x)]
    nodes = walk(body.graphs())
    position = {node.key: k for k, node in enumerate(nodes)}
    steps: list[tuple[object, ...]] = []
    operands: list[Array | float] = []
    for node in nodes:
        op = node.op
        if op == "call":
            keep.append(node.payload)
            operands.append(node.payload.address)
        elif op == "entry":
            keep.append(table := np.array(node.payload))
            operands.append(address_of(table))
        elif op == "lookup":
            op, more = dissect_lookup(node.payload, keep)
            operands += more
        elif node.payload is not None:
            operands.append(node.payload[0] if op == "draw" else node.payload)
        steps.append((op, *[position[arg.key] for arg in node.args]))
    for op, writes in (("output", outputs), ("store", body.stores)):
        for target, value in writes:
            if isinstance(target, Expr):
                steps.append(("scatter", position[value.key], position[target.key]))
            else:
                steps.append((op, position[value.key]))
                operands.append(target)
    return (*steps, ("return", position[body.result.key])), operands


class _Writer:
    """Writes the LLVM assembly of one group."""

    def __init__(self, group: _Group, keep: list[object]) -> None:
        self._shape = group.shape
        self._lines: list[str] = []
        self._conditions: set[int] = set()
        self._tabled: list[Array] = []
        self._width = 0
        operands = [
            self._operand(k, np.asarray(column)) for k, column in enumerate(group.columns())
        ]
        self._operands = iter(operands)
        table = self.table = np.concatenate(self._tabled, axis=1) if self._tabled else np.empty(0)
        if self._tabled:
            keep.append(table)
            base = f"ptr inttoptr (i64 {address_of(table)} to ptr)"
            self._lines.insert(0, f"%row = getelementptr [{table.shape[1]} x i32], {base}, i64 %i")

    def _operand(self, k: int, column: Array) -> str:
        """An immediate if the members agree, `first + i` if they count up, or else a load."""
        real = column.dtype.kind == "f"
        column = np.ascontiguousarray(column, np.float64 if real else np.int64).reshape(-1)
        bits, add = column.view(np.int64), self._lines.append
        if len(bits) == 1 or (bits == bits[0]).all():
            return literal(column[0]) if real else str(column[0])
        if not real and (np.diff(column) == 1).all():
            add(f"%o{k} = add i64 %i, {column[0]}")
            return f"%o{k}"
        add(f"%o{k}.at = getelementptr i32, ptr %row, i64 {self._width}")
        if not real and np.abs(column).max() < 2**31:  # Slots take half the room in the cache.
            add(f"%o{k}.short = load i32, ptr %o{k}.at\n%o{k} = sext i32 %o{k}.short to i64")
            column = column.astype(np.int32)
        else:
            add(f"%o{k} = load {'double' if real else 'i64'}, ptr %o{k}.at, align 4")
        self._tabled.append(column.view(np.int32).reshape(len(column), -1))
        self._width += self._tabled[-1].shape[1]
        return f"%o{k}"

    def function(self, name: str) -> str:
        self._names: list[str] = []
        for k, (op, *args) in enumerate(self._shape):
            self._names.append(self._step(f"%v{k}", op, args))
        head = f"define double @{name}(ptr %values, double %t, i64 %i, ptr %out, ptr %frame)"
        wide = WIDE if any(op.startswith("vector") for op, *_ in self._shape) else ""
        return "\n".join([f"{head} nounwind {wide} {{", *self._lines, "}"])

    def _step(self, r: str, op: str, args: list[int]) -> str:
        """Write one step, and return the name of its value."""
        add, given = self._lines.append, [self._names[arg] for arg in args]
        if op == "vector load":
            add(f"{r}.at = getelementptr inbounds double, ptr %values, i64 {next(self._operands)}")
            add(f"{r} = load {VECTOR}, ptr {r}.at, align 8")
        elif op.startswith("vector"):
            first = len(self._lines)
            self._step(r, op.split()[1], args)
            self._lines[first:] = [widened(line, WIDTH) for line in self._lines[first:]]
        elif op in ("pack", "across") or op.startswith("lane "):
            add(packing_assembly(r, op, given))
        elif op.startswith("function"):
            add(calling(op.split()[1], len(given)).format(*given, r=r))
        elif op in OPERATIONS:
            operation = OPERATIONS[op]
            truths = {
                f"b{n}": self._truth(a) for n, a in enumerate(args) if f"{{b{n}}}" in operation.llvm
            }
            add(operation.llvm.format(*given, r=f"{r}.b" if operation.boolean else r, **truths))
            if operation.boolean:
                add(f"{r} = select i1 {r}.b, double 1.0, double 0.0")
                self._conditions.add(len(self._names))
        elif op in ("const", "time"):
            return "%t" if op == "time" else next(self._operands)
        elif op == "return":
            add(f"ret double {given[0]}")
        elif op == "draw":
            address = compiled(draw, Frame, int, float, float).address
            passed = f"ptr %frame, i64 {next(self._operands)}, double {given[0]}, double {given[1]}"
            add(f"{r} = call double inttoptr (i64 {address} to ptr)({passed})")
        elif op == "ask":
            for field in ("bring", "run"):
                offset = getattr(Frame.layout, field).offset
                add(f"{r}.{field}.at = getelementptr i8, ptr %frame, i64 {offset}")
                add(f"{r}.{field} = load ptr, ptr {r}.{field}.at")
            add(f"{r} = call double {r}.bring(ptr {r}.run, i64 0, double {given[0]})")
        elif op == "check":
            address = compiled(complain, Frame, int, float).address
            passed = f"ptr %frame, i64 {next(self._operands)}, double {given[2]}"
            add(f"br i1 {self._truth(args[1])}, label {r}.fails, label {r}.passes\n{r[1:]}.fails:")
            add(f"{r} = call double inttoptr (i64 {address} to ptr)({passed})")
            add(f"ret double {r}\n{r[1:]}.passes:")
            return given[0]
        elif op.startswith("lookup"):
            add(lookup_assembly(r, op, given, list(islice(self._operands, 4))))
        elif op == "scatter":
            add(f"{r}.slot = fptosi double {given[1]} to i64")
            add(f"{r}.at = getelementptr inbounds double, ptr %values, i64 {r}.slot")
            add(f"store double {given[0]}, ptr {r}.at")
        elif op == "rank":
            add(rank_assembly(r, *given))
        elif op == "entry":
            add(entry_assembly(r, given[0], next(self._operands)))
        elif op == "call":
            add(f"{r}.f = inttoptr i64 {next(self._operands)} to ptr")
            add(f"{r}.i = fptosi double {given[1]} to i64")
            passed = f"ptr %values, double {given[0]}, i64 {r}.i, ptr %out, ptr %frame"
            add(f"{r} = call double {r}.f({passed})")
        else:
            base = "%values" if op in ("load", "store") else "%out"
            add(f"{r}.at = getelementptr inbounds double, ptr {base}, i64 {next(self._operands)}")
            writes = op in ("store", "output")
            add(
                f"store double {given[0]}, ptr {r}.at"
                if writes
                else f"{r} = load double, ptr {r}.at"
            )
        return r

    def _truth(self, step: int) -> str:
        if step not in self._conditions:
            self._lines.append(f"%v{step}.b = fcmp une double {self._names[step]}, 0.0")
            self._conditions.add(step)
        return f"%v{step}.b"
