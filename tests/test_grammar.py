"""Functions composed at random from a grammar of idioms: every tier gives what Python gives, and
every derived bound holds. `JUMPKIT_EXAMPLES=50` runs fifty times as many."""

import math
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jumpkit as jk
from jumpkit.plugin import LOW, RANGES, UNTIL, Body, compile_problem, emit_one
from tiers import Parameters, State, after, only, rates, run, values_at

N = 6
DATA = {
    "np": np,
    "math": math,
    "TABLE": np.array([2.0, 0.0, 0.5, 3.25, 1.0, 0.0, 4.0]),
    "GRID": np.arange(18.0).reshape(N, 3) / 4,
    "LISTED": [1.5, 0.25, 0.0, 2.0, 1.0, 3.0],
    "KNOTS": np.array([0.0, 0.5, 2.0, 2.25, 4.0, 7.0, 9.0]),
    "NEAR": [[1, 2], [0], [], [0, 1, 4, 5], [4, 3], [3, 3, 0]],
    "STARTS": np.array([0, 2, 2, 5, 6, 8, 9]),
    "OTHERS": np.array([1, 5, 0, 1, 3, 2, 0, 5, 4]),
}
PARAMS = {
    "a": 0.75,
    "n": 2,
    "on": True,
    "w": np.arange(N) / 2,
    "order": np.array([3, 0, 5, 1, 2, 4]),
}
STATES = [
    {"k": 1, "v": 0.5, "x": [0, 1, 2, 0, 1, 3], "y": [0.25, -1.5, 2.0, 0.0, -0.75, 1.0]},
    {"k": 4, "v": -2.25, "x": [1, 1, 0, 5, 0, 0], "y": [-1.0, 0.5, 0.5, 3.5, 1.25, -0.25]},
    {"k": 0, "v": 3.0, "x": [2, 0, 0, 1, 4, 1], "y": [0.0, 0.0, -2.5, 0.75, 1.5, 2.0]},
]
TIMES = (0.0, 2.25, 6.75)

# In a rule, <number> stands for any expansion of "number". Each list begins with rules that end.
GRAMMAR = {
    "number": [
        ["t", "u.v", "u.k", "p.a", "p.n", "0.5", "2", "0.0", "u.y[i]", "u.x[i]", "p.w[i]", "s"],
        "(<number> + <number>)",
        "(<number> - <number>)",
        "(<number> * <number>)",
        "(<number> / (1 + abs(<number>)))",
        "(<number> % 2.5)",
        "(<number> // 2)",
        "(<number>) ** 2",
        "(1 + abs(<index>)) ** -p.n",
        "max(<number>, <number>)",
        "min(<number>, <number>)",
        "np.fmax(<number>, np.sqrt(<number>))",
        "np.minimum(<number>, <number>)",
        "np.floor(<number>)",
        "np.sign(<number>)",
        "math.sin(<number>)",
        "np.exp(-abs(<number>))",
        "np.log(<number>)",
        "(<number> if <truth> else <number>)",
        "(1.0 * <truth>)",
        "TABLE[<index>]",
        "LISTED[<index>]",
        "GRID[<index>, 1]",
        "p.w[<index>]",
        "u.y[<index>]",
        "u.x[<index>]",
        "np.interp(<number>, KNOTS, TABLE)",
        "np.sum(<vector>)",
        "np.max(<vector>)",
        "<vector>[<index>]",
        "(<vector> * p.w).sum()",
        "<vector>[<mask>].sum()",
        "<vector>[OTHERS[STARTS[i] : STARTS[i + 1]]].sum()",
        "<vector>[: <index>].sum()",
        "sum([u.y[j] * <number> for j in NEAR[i] if u.x[j] > 0])",
    ],
    "index": [
        ["i", "0", "-1", "p.n", "int(u.k)", "int(u.x[i])", "p.order[i]", "int(t)"],
        "(<index> + 1) % 6",
        "(<index> - 2)",
        "int(abs(<number>)) % 6",
        "min(<index>, 5)",
        "(<index> if <truth> else <index>)",
        "p.order[<index>]",
        "np.searchsorted(KNOTS, <number>)",
        "np.argmax(<vector>)",
    ],
    "truth": [
        ["(t > 2)", "(u.x[i] == 1)", "p.on", "(i % 2 == 0)", "(u.v < 0)"],
        "(<number> < <number>)",
        "(<number> >= <number>)",
        "(<number> != <number>)",
        "(<index> == <index>)",
        "(1 <= <number> < 3)",
        "(<truth> and <truth>)",
        "(<truth> or <truth>)",
        "(not <truth>)",
        "np.isnan(<number>)",
        "<mask>.any()",
    ],
    "vector": [
        ["u.x", "u.y", "p.w"],
        "(<vector> * <number>)",
        "(<vector> - <vector>)",
        "np.abs(<vector>)",
        "<vector>[::-1]",
        "<vector>[p.order]",
        "np.roll(<vector>, 2)",
        "np.cumsum(<vector>)",
        "np.where(<mask>, <vector>, <number>)",
    ],
    "mask": [["(u.x > 0)", "(u.y < 0)"], "(<vector> > <number>)", "(<mask> & <mask>)", "(~<mask>)"],
    "pure": [
        ["s += 1", "s = u.v"],
        "s = <number>",
        "s += <number>",
        "<pure>\n<pure>",
        "if <truth>:\n <pure>",
        "if <truth>:\n <pure>\nelse:\n <pure>",
        "for j in NEAR[i]:\n if u.x[j] > <number>:\n  s += u.y[j]",
        "for j in range(4):\n if u.y[j] > <number>:\n  break\n <pure>",
        "for j in range(STARTS[i], STARTS[i + 1]):\n if <truth>:\n  continue\n s += u.x[OTHERS[j]]",
        "work = np.zeros(6)\nwork[<index>] = <number>\ns += work[<index>]",
    ],
    "rate": [
        ["pass"],
        "<pure>",
        "<rate>\n<rate>",
        "if <truth>:\n return <number>",
        "assert <truth>",
    ],
    "affect": [
        ["u.x[i] += 1", "u.k -= 1", "u.v = t"],
        "<pure>\nu.v += s",
        "<affect>\n<affect>",
        "u.k = <number>",
        "u.y[<index>] = <number>",
        "u.x[<index>] += 1",
        "u.y[<index>] *= <number>",
        "u.y = <vector>",
        "u.y -= <vector>",
        "u.y[1:] += u.y[:-1]",
        "u.y[<mask>] = <number>",
        "u.x[OTHERS[STARTS[i] : STARTS[i + 1]]] += <number>",
        "for j in NEAR[i]:\n u.x[j] += 1\n <affect>",
        "if <truth>:\n <affect>",
        "if <truth>:\n <affect>\nelse:\n <affect>",
        "if <truth>:\n return",
    ],
}


@st.composite
def expansion(draw, symbol, depth):
    ends, *rules = GRAMMAR[symbol]
    rule = draw(st.sampled_from(ends if not depth else [*rules, *ends[:3]]))
    lines = []
    for line in rule.split("\n"):
        indent = line[: len(line) - len(line.lstrip())]
        while found := next((name for name in GRAMMAR if f"<{name}>" in line), None):
            inner = draw(expansion(found, depth - 1)).replace("\n", f"\n{indent}")
            line = line.replace(f"<{found}>", inner, 1)
        lines.append(line)
    return "\n".join(lines)


def defined(arguments, *parts):
    body = "\n".join(["s = 0.0", *parts]).replace("\n", "\n ")
    scope = {**DATA, "__name__": "__main__"}
    exec(f"def function({arguments}):\n {body}", scope)
    return scope["function"]


def in_python(function, state, t, *member):
    """The result and the state afterwards. A bad index or assertion must fail in every tier; of an
    error in arithmetic nothing is claimed, since compiled code carries on with NaN."""
    u = State(state)
    try:
        with np.errstate(all="ignore"):
            return function(*member, u, Parameters(**PARAMS), t), vars(u)
    except (IndexError, AssertionError):
        return np.nan, None
    except (ValueError, ArithmeticError):
        return None


def built(way, *jumps, **more):
    """The problem, compiled no better than `way`; None if it fails at the start, and is refused."""
    problem = jk.JumpProblem(jumps, STATES[0], (0, 7), PARAMS, **more)
    with only(way), pytest.MonkeyPatch.context() as patch:
        patch.setattr("jumpkit._compiler.program.callbacks._warn_if_idle", lambda _: None)
        try:
            compile_problem(problem)
        except jk.ModelError as error:
            if not isinstance(
                error.__cause__, LookupError | AssertionError | ValueError | ArithmeticError
            ):
                raise
            return None
    return problem


def seeded(examples):
    return settings(
        max_examples=math.ceil(examples * float(os.environ.get("JUMPKIT_EXAMPLES", 1))),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, 1e-9, 1e-9)


def assert_bounded(problem, state):
    """Over a stretch of time, and over a box of states."""
    program, values = compile_problem(problem), values_at(problem, state)
    rng, size = np.random.default_rng(0), program.n_variables
    low, high = values[:size] - rng.integers(0, 2, size), values[:size] + rng.integers(0, 2, size)
    for jump in np.flatnonzero(~program.rates.opaque):
        for first, last in ((0.0, 7.0), (1.75, 2.5)) if program.rates.varying[jump] else ():
            box = np.zeros(4096)
            box[UNTIL] = last
            upper = run(program.time_bounds().routines, jump, values, first, box)
            seen = [
                run(program.rate_routines(), jump, values, t) for t in np.linspace(first, last, 13)
            ]
            assert_between(seen, box[LOW], upper)
        box, seen = np.zeros(4096), []
        box[UNTIL], box[RANGES : RANGES + 2 * size] = 2.25, np.column_stack([low, high]).ravel()
        upper = run(program.state_bounds().routines, jump, values, 2.25, box)
        for _ in range(12):
            inside = np.append(low + rng.integers(0, 3, size) / 2 * (high - low), values[size:])
            seen.append(run(program.rate_routines(), jump, inside, 2.25))
        assert_between(seen, box[LOW], upper)


def assert_between(seen, lower, upper):
    """A lower bound below zero promises nothing: the rate may then be negative, or NaN."""
    assert not any(value > upper + 1e-9 * (1 + abs(upper)) for value in seen)
    assert not (lower >= 0 and any(value < lower * (1 - 1e-9) - 1e-12 for value in seen))


def check_rate(way, statements, result):
    function = defined("i, u, p, t", statements, f"return {result}")
    if not (problem := built(way, jk.JumpFamily(N, function, {}))):
        return
    program = compile_problem(problem)
    for state, t in zip(STATES, TIMES, strict=True):
        got = rates(problem, state, t)
        for i in range(N):
            if expected := in_python(function, state, t, i):
                assert_close(got[i], expected[0])
        assert_bounded(problem, state)
    for i in np.flatnonzero(~program.rates.opaque):  # What it is not said to read cannot move it.
        values, other = (values_at(problem, state) for state in STATES[:2])
        other[program.rates.reads[i]] = values[program.rates.reads[i]]
        later = 2.25 if program.rates.varying[i] else 5.0
        assert_close(
            run(program.rate_routines(), i, other, later),
            run(program.rate_routines(), i, values, 2.25),
        )


def check_affect(way, statements):
    function = defined("i, u, p, t", statements)
    if not (problem := built(way, jk.JumpFamily(N, 1.0, function))):
        return
    for state, t in zip(STATES, TIMES, strict=True):
        for i in range(N):
            if outcome := in_python(function, state, t, i):
                got, expected = after(problem, i, state, t), outcome[1]
                assert (got is None) == (expected is None)
                for name in expected or ():
                    assert_close(got[name], expected[name])


def check_flow(way, statements, number, vector):
    function = defined("u, p, t", "i = 3", statements, f"return {{'v': {number}, 'y': {vector}}}")
    if not (problem := built(way, flow=function)):
        return
    system = compile_problem(problem).system
    routine = emit_one(Body(outputs=list(enumerate(system.drift))))
    for state, t in zip(STATES, TIMES, strict=True):
        if (outcome := in_python(function, state, t)) and outcome[1]:
            out = np.zeros(4096)
            run(routine, 0, values_at(problem, state), t, out)
            assert_close(out[: 1 + N], np.append(outcome[0]["v"], outcome[0]["y"]))


TIERS = pytest.mark.parametrize(("way", "examples"), [("traced", 60), ("Numba", 3), ("Python", 10)])


@TIERS
def test_rates(way, examples):
    @seeded(examples)
    @given(expansion("rate", 3), expansion("number", 3))
    def holds(statements, result):
        check_rate(way, statements, f"{result} + s")

    holds()


@TIERS
def test_affects(way, examples):
    @seeded(examples)
    @given(expansion("affect", 3), expansion("affect", 2))
    def holds(first, second):
        check_affect(way, f"{first}\n{second}")

    holds()


@TIERS
def test_flows(way, examples):
    @seeded(examples / 2)
    @given(expansion("pure", 2), expansion("number", 3), expansion("vector", 2))
    def holds(statements, number, vector):
        check_flow(way, statements, number, vector)

    holds()


def test_a_name_that_ends_an_augmented_index_is_found():
    check_affect("Python", "u.x[np.searchsorted(KNOTS, t)] += 1")
