"""A routine that runs one body again and again, on one state or on several in vector lanes."""

import re

from jumpkit._compiler.codegen.emit import Body, Routines, assembly_of, link_optimised

_SERIES = """
define double @series(ptr noalias %values, double %t, i64 %i, ptr noalias %out)
        "min-legal-vector-width"="512" "prefer-vector-width"="512" {{
start:
    %state = alloca [{slots} x {number}]
    %trial = alloca [{slots} x {number}]
    call void @llvm.memcpy.p0.p0.i64(ptr %state, ptr %values, i64 {size}, i1 false)
    %count = fptosi double %t to i64
    br label %loop
loop:
    %turn = phi i64 [0, %start], [%next, %commit]
    %own = getelementptr inbounds {number}, ptr %out, i64 %turn
    call void @llvm.memcpy.p0.p0.i64(ptr %trial, ptr %state, i64 {size}, i1 false)
    %result = call {number} @body(ptr %trial, {number} poison, i64 0, ptr %own, ptr null)
        alwaysinline
    %flags = fcmp une {number} %result, zeroinitializer
    %mask = bitcast {flag} %flags to i{lanes}
    %go = icmp eq i{lanes} %mask, 0
    br i1 %go, label %commit, label %stopped
commit:
    call void @llvm.memcpy.p0.p0.i64(ptr %state, ptr %trial, i64 {stored}, i1 false)
    %next = add nuw nsw i64 %turn, 1
    %more = icmp slt i64 %next, %count
    br i1 %more, label %loop, label %done
stopped:
    call void @llvm.memcpy.p0.p0.i64(ptr %values, ptr %trial, i64 {written}, i1 false)
    br label %done
done:
    %turns = phi i64 [%turn, %stopped], [%next, %commit]
    call void @llvm.memcpy.p0.p0.i64(ptr %values, ptr %state, i64 {stored}, i1 false)
    %answer = sitofp i64 %turns to double
    ret double %answer
}}
"""
_LITERAL = re.compile(r"(?<=[ (])(0x[0-9A-F]{16}|-?\d+\.\d+|true)\b")
_C_FUNCTION = re.compile(r"call double @(\w+)\((?=([^)]*))")


def emit_series(body: Body, slots: int, lanes: int = 1) -> Routines:
    """A routine that runs `body` on `out`, `out[1:]` and so on, with the values kept in registers.

    It stops after `t` turns, or at one whose result is not 0, and returns how many gave 0. The
    stores of a turn that stops it are dropped. Only its outputs are written, to the values.
    Of the `slots` values, those that are stored must come first, and the outputs next. The body may
    not read the time or draw.

    With several `lanes`, each element of the values and of `out` is a row of that many numbers, and
    a result in any lane stops them all. LLVM uses whatever vector registers the processor has.
    """
    writes = [*body.stores, *body.outputs]
    text, keep = assembly_of(Body(body.result, stores=writes), "body")
    number, flag = ("double", "i1") if lanes == 1 else (f"<{lanes} x double>", f"<{lanes} x i1>")
    counts = {"size": slots, "stored": len(body.stores), "written": len(writes)}
    sizes = {name: 8 * lanes * count for name, count in counts.items()}
    series = _SERIES.format(number=number, flag=flag, lanes=lanes, slots=slots, **sizes)
    return link_optimised((text if lanes == 1 else _widened(text, lanes)) + series, "series", keep)


def _widened(text: str, lanes: int) -> str:
    """The same function, with a vector in place of every number and every truth value."""
    called = {name: passed.count(",") + 1 for name, passed in _C_FUNCTION.findall(text)}
    helpers = "".join(_lane_by_lane(name, count, lanes) for name, count in called.items())
    text = _C_FUNCTION.sub(r"call double @\1.lanes(", text).replace(".f64(", f".v{lanes}f64(")
    text = re.sub(r"\b(double|i1)\b", rf"<{lanes} x \1>", text)
    text = re.sub(r"^(store .*|.* = load .*)$", r"\1, align 8", text, flags=re.MULTILINE)
    splat = lambda found: f"splat ({'i1' if found[1] == 'true' else 'double'} {found[1]})"  # noqa: E731
    return _LITERAL.sub(splat, text) + helpers


def _lane_by_lane(name: str, arguments: int, lanes: int) -> str:
    """A vector form of one of the C library's functions."""
    vector, steps = f"<{lanes} x double>", []
    for k in range(lanes):
        steps += [f"%x{k}.{n} = extractelement {vector} %a{n}, i64 {k}" for n in range(arguments)]
        passed = ", ".join(f"double %x{k}.{n}" for n in range(arguments))
        before = f"%r{k}" if k else "poison"
        steps.append(f"%y{k} = call double @{name}({passed})")
        steps.append(f"%r{k + 1} = insertelement {vector} {before}, double %y{k}, i64 {k}")
    parameters = ", ".join(f"{vector} %a{n}" for n in range(arguments))
    head = f"define internal {vector} @{name}.lanes({parameters}) alwaysinline {{"
    return "\n".join(["", head, *steps, f"ret {vector} %r{lanes}", "}"])
