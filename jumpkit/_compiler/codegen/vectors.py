"""LLVM assembly on vectors, made from the assembly on numbers."""

import math
import re
from collections.abc import Iterable

from jumpkit._compiler.expr.graph import Expr, node, rebuild, walk
from jumpkit._compiler.expr.operations import literal

_LITERAL = re.compile(r"(?<=[ (])(0x[0-9A-F]{16}|-?\d+\.\d+|true)\b")
_C_FUNCTION = re.compile(r"call double @(\w+)\(")
_CALL_ON_LANES = re.compile(r"call <(\d+) x double> @(\w+)\.lanes\((.*)")

_SHIFT = literal(1.5 * 2**52)  # Adding it rounds a number, and leaves it in the last bits.
_ROUGHLY = "roughly_"


def _fma(r: str, a: str, b: str | float, c: str | float) -> str:
    b, c = (each if isinstance(each, str) else literal(each) for each in (b, c))
    return f"{r} = call double @llvm.fma.f64(double {a}, double {b}, double {c})"


def _polynomial(x: str, coefficients: list[float]) -> str:
    """Horner's rule, which defines `%p0`. The constant term comes first."""
    *lower, highest = coefficients
    steps = [_fma(f"%p{k}", x, f"%p{k + 1}", c) for k, c in enumerate(lower)]
    return "\n".join([f"%p{len(lower)} = freeze double {literal(highest)}", *reversed(steps)])


def _exponential(x: str) -> str:
    """With x = n log(2) + r, `%rise` is exp(r) - 1, and `%high` times `%low` is 2**n.

    Two factors reach both overflow and the subnormal numbers. A NaN passes through `%rise`.
    """
    return f"""%under = fcmp olt double {x}, -746.0
    %raised = select i1 %under, double -746.0, double {x}
    %over = fcmp ogt double %raised, 710.0
    %kept = select i1 %over, double 710.0, double %raised
    {_fma("%shifted", "%kept", 1 / math.log(2), _SHIFT)}
    %n = fsub double %shifted, {_SHIFT}
    {_fma("%rough", "%n", -math.log(2), "%kept")}
    {_fma("%r", "%n", -2.3190468138462996e-17, "%rough")}
    {_polynomial("%r", [1 / math.factorial(k) for k in range(1, 14)])}
    %rise = fmul double %p0, %r
    %whole = bitcast double %shifted to WORD
    %half = lshr WORD %whole, splat (i64 1)
    %rest = sub WORD %whole, %half
    %half.biased = add WORD %half, splat (i64 1023)
    %rest.biased = add WORD %rest, splat (i64 1023)
    %half.bits = shl WORD %half.biased, splat (i64 52)
    %rest.bits = shl WORD %rest.biased, splat (i64 52)
    %low = bitcast WORD %half.bits to double
    %high = bitcast WORD %rest.bits to double"""


def _sine(half_turns: float) -> str:
    """Of x + `half_turns` pi = n pi + r: the series of sin(r), with the sign of (-1)**n."""
    return f"""{_fma("%turns", "%a0", 1 / math.pi, half_turns)}
    %shifted = fadd double %turns, {_SHIFT}
    %rounded = fsub double %shifted, {_SHIFT}
    %n = fsub double %rounded, {literal(half_turns)}
    {_fma("%rough", "%n", -math.pi, "%a0")}
    {_fma("%r", "%n", -1.2246467991473532e-16, "%rough")}
    %rr = fmul double %r, %r
    {_polynomial("%rr", [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])}
    %sine = fmul double %p0, %r
    %whole = bitcast double %shifted to WORD
    %sign = shl WORD %whole, splat (i64 63)
    %bits = bitcast double %sine to WORD
    %signed = xor WORD %bits, %sign
    %y = bitcast WORD %signed to double"""


ON_VECTORS = {
    "exp": f"""{_exponential("%a0")}
        {_fma("%part", "%rise", "%low", "%low")}
        %y = fmul double %part, %high""",
    "tanh": f"""%size = call double @llvm.fabs.f64(double %a0)
        %x = fmul double %size, -2.0
        {_exponential("%x")}
        %scale = fmul double %low, %high
        %less = fsub double %scale, 1.0
        {_fma("%drop", "%rise", "%scale", "%less")}
        %sum = fadd double %drop, 2.0
        %ratio = fdiv double %drop, %sum
        %y = call double @llvm.copysign.f64(double %ratio, double %a0)""",
    "sin": _sine(0.0),
    "cos": _sine(0.5),
}
"""Functions of the C library as arithmetic. They may differ from it in the last two bits."""

_ONLY_UP_TO = {"sin": 1e12, "cos": 1e12}  # Past this, the library is called.


def roughly(graph: Expr, reuse: Iterable[Expr]) -> Expr:
    """For lanes: `graph` with the functions of `ON_VECTORS`, except in the parts to `reuse`."""
    new = {x.key: x for x in reuse}
    for x in walk([graph]):
        if x.key not in new:
            args = tuple(new[arg.key] for arg in x.args)
            rough = x.op in ON_VECTORS
            new[x.key] = node(f"function {_ROUGHLY}{x.op}", args) if rough else rebuild(x, args)
    return new[graph.key]


def widened(text: str, lanes: int) -> str:
    """The same instructions, with a vector in place of every number and every truth value."""

    def splat(found: re.Match[str]) -> str:
        return f"splat ({'i1' if found[1] == 'true' else 'double'} {found[1]})"

    text = _C_FUNCTION.sub(r"call double @\1.lanes(", text).replace(".f64(", f".v{lanes}f64(")
    text = re.sub(r"\b(double|i1)\b", rf"<{lanes} x \1>", text)
    text = re.sub(r"^(store .*|.* = load .*)$", r"\1, align 8", text, flags=re.MULTILINE)
    return _LITERAL.sub(splat, text)


def with_vector_functions(text: str, same_bits: bool) -> str:
    """Some widened assembly, and the vector forms of the functions that it calls.

    With `same_bits` each lane gets exactly what the function of numbers gives, unless the
    graph asks for less.
    """
    called = {name: (int(lanes), passed) for lanes, name, passed in _CALL_ON_LANES.findall(text)}
    for name, (lanes, passed) in called.items():
        vector = f"<{lanes} x double>"
        count = passed.count(vector)
        if f"define internal {vector} @{name}.lanes(" in text:
            continue
        function = name.removeprefix(_ROUGHLY)
        if function in ON_VECTORS and (function != name or not same_bits):
            body = _arithmetic(function, lanes)
        else:
            body = _lane_by_lane(function, count, lanes)
        parameters = ", ".join(f"{vector} %a{n}" for n in range(count))
        text += (
            f"\ndefine internal {vector} @{name}.lanes({parameters}) alwaysinline {{\n{body}\n}}"
        )
    return text


def _arithmetic(name: str, lanes: int) -> str:
    body = widened(f"{ON_VECTORS[name]}\nret double %y", lanes).replace("WORD", f"<{lanes} x i64>")
    if name not in _ONLY_UP_TO:
        return body
    test = f"""%size = call double @llvm.fabs.f64(double %a0)
        %large = fcmp ogt double %size, {literal(_ONLY_UP_TO[name])}"""
    return f"""{widened(test, lanes)}
        %mask = bitcast <{lanes} x i1> %large to i{lanes}
        %any = icmp ne i{lanes} %mask, 0
        %rarely = call i1 @llvm.expect.i1(i1 %any, i1 false)
        br i1 %rarely, label %library, label %arithmetic
    library:
        {_lane_by_lane(name, 1, lanes)}
    arithmetic:
        {body}"""


def _lane_by_lane(name: str, arguments: int, lanes: int) -> str:
    vector, steps = f"<{lanes} x double>", []
    for k in range(lanes):
        steps += [f"%x{k}.{n} = extractelement {vector} %a{n}, i64 {k}" for n in range(arguments)]
        passed = ", ".join(f"double %x{k}.{n}" for n in range(arguments))
        before = f"%r{k}" if k else "poison"
        steps.append(f"%y{k} = call double @{name}({passed})")
        steps.append(f"%r{k + 1} = insertelement {vector} {before}, double %y{k}, i64 {k}")
    return "\n".join([*steps, f"ret {vector} %r{lanes}"])
