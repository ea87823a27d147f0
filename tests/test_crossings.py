"""Every kind of model under every operation: the right law, or a refusal that says why."""

import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest

import jumpkit as jk
from jumpkit.kernels import Exponential, Step
from jumpkit.testing import assert_mean
from jumpkit_spatial import Grid, SpatialProblem

pytestmark = pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
SPAN, K, PATHS = (0, 2), {"k": 4.0}, 400
RATES = np.array([0.5, 1.5, 9.0])


class Kind(NamedTuple):
    """The mean of `X` at the end, summed over its elements, is `gain` times the `parameter`."""

    problem: jk.JumpProblem
    gain: float
    parameter: str = "k"
    name: str = "X"
    aggregator: str = "auto"


def counter(rate, state=(), affect=None, **more):
    own = {name: more.pop(name) for name in ("delay", "upper") if name in more}
    jump = jk.Jump(rate, affect or {"X": 1}, **own)
    return jk.JumpProblem([jump], {"X": 0, **dict(state)}, SPAN, K, **more)


def burst(u, p, t, rng):
    u.X += rng.poisson(3)


def halve(u, p, t):
    p.k /= 2


def in_python(u, p, t):
    return p.k * float(f"{1 + 0 * u.X:.1f}")


def hawkes_gain(decay=2.0):
    return 2 * 2 - -math.expm1(-decay) / (decay / 2)


KINDS = {
    "mass action": lambda: Kind(
        jk.JumpProblem(
            [jk.MassActionJump("0 -> X", "k"), jk.MassActionJump("X -> 0", 1)], {"X": 0}, SPAN, K
        ),
        1 - math.exp(-2),
    ),
    "table": lambda: Kind(counter(lambda u, p, t: p.k * RATES[int(t)]), 2),
    "family": lambda: Kind(
        jk.JumpProblem(
            jk.JumpFamily(2, lambda i, u, p, t: p.k * (i + 1), {"X": 1}), {"X": [0, 0]}, SPAN, K
        ),
        6,
    ),
    "flow": lambda: Kind(
        counter(lambda u, p, t: p.k * u.v, {"v": 1.0}, flow=lambda u, p, t: {"v": -u.v}),
        1 - math.exp(-2),
    ),
    "noise": lambda: Kind(
        counter(lambda u, p, t: p.k * u.w**2, {"w": 0.0}, noise=lambda u, p, t: {"w": 1.0}), 2
    ),
    "callback": lambda: Kind(counter("k", callbacks=[jk.At(1, halve)]), 1.5),
    "delay": lambda: Kind(counter("k", delay=0.75), 1.25),
    "random affect": lambda: Kind(counter("k", affect=burst), 6),
    "history": lambda: Kind(counter(lambda u, p, t, history: p.k * (1 + len(history[0]) - u.X)), 2),
    "python": lambda: Kind(counter(in_python), 2),
    "hawkes": lambda: Kind(
        jk.Hawkes(4.0, 0.5, Exponential(2.0), SPAN), hawkes_gain(), "baseline", "N"
    ),
    "hawkes with steps": lambda: Kind(
        jk.Hawkes(4.0, [[0, 0], [0.5, 0]], Step([0, 3], [1]), SPAN), 5, "baseline", "N"
    ),
    "hawkes with a flow": lambda: Kind(
        jk.JumpProblem(
            jk.Hawkes(lambda u, p, t: p.k * u.v, 0.5, Exponential(2.0), SPAN).jumps,
            {"v": 1.0},
            SPAN,
            K,
            flow=lambda u, p, t: {"v": 0.0},
        ),
        hawkes_gain(),
        name="N",
    ),
    "spatial": lambda: Kind(
        SpatialProblem(
            [jk.MassActionJump("0 -> X", "k")],
            {"X": [0, 0, 0]},
            SPAN,
            K,
            space=Grid(3),
            hopping={"X": 1.0},
        ),
        6,
    ),
    "leaping": lambda: Kind(
        jk.JumpProblem([jk.MassActionJump("0 -> X", "k")], {"X": 0}, SPAN, K),
        2,
        aggregator="tau_leaping",
    ),
}


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param, KINDS[request.param]()


def run(kind, problem=None, **options):
    problem = kind.problem if problem is None else problem
    return jk.ensemble(problem, PATHS, kind.aggregator, seed=1, saveat=[2], workers=1, **options)


def solve(kind, folder):
    paths = [jk.solve(kind.problem, kind.aggregator, seed=seed) for seed in range(PATHS)]
    return [path[kind.name][-1] for path in paths]


def legs(kind, folder):
    found = []
    for seed in range(PATHS // 2):
        first = jk.init(kind.problem.replace(tspan=(0, 1)), kind.aggregator, seed=seed)
        first.advance(0.5), first.advance(1.0)
        second = first.copy(seed=seed) if seed else pickle.loads(pickle.dumps(first))
        second.advance(2.0)
        found.append(second.solution()[kind.name][-1])
        assert np.array_equal(found[-1], second.u[kind.name])
    return found


def sweep(kind, folder):
    values = np.tile([2.0, 8.0], PATHS // 2)
    return (run(kind, sweep={kind.parameter: values})[kind.name].T * 4 / values).T


def extend(kind, folder):
    larger = kind.problem.extend(jumps=[jk.MassActionJump("0 -> other", 1)], u0={"other": 0})
    return run(kind, larger)[kind.name]


def replace(kind, folder):
    changed = kind.problem.replace(tspan=(0, 9)).replace(params={kind.parameter: 8}, tspan=SPAN)
    return run(kind, changed)[kind.name] / 2


def pickled(kind, folder):
    return pickle.loads(pickle.dumps(run(kind, pickle.loads(pickle.dumps(kind.problem)))))[
        kind.name
    ]


def save(kind, folder):
    run(kind).save(folder / "runs.nc")
    return jk.load_result(folder / "runs.nc")[kind.name]


def checkpoint(kind, folder):
    first, again = (run(kind, checkpoint=folder)[kind.name] for _ in range(2))
    assert np.array_equal(first, again)
    with pytest.raises(jk.ModelError, match="its problem differs"):
        run(kind, kind.problem.replace(params={kind.parameter: 5}), checkpoint=folder)
    return again


def compare(kind, folder):
    table = jk.compare(kind.problem, seed=1, budget=0.02)
    assert {row.verdict for row in table} <= {"agrees", "reference", "untested"}
    assert any(row.paths for row in table)


def diagnostics(kind, folder):
    runs = jk.ensemble(kind.problem, PATHS // 4, kind.aggregator, seed=1, events=True, saveat=None)
    events = [len(path.events) for path in runs]
    assert_mean(events - jk.diagnostics.compensator(runs, 2.0).sum(axis=1), 0)


OPERATIONS = [solve, legs, sweep, extend, replace, pickled, save, checkpoint, compare, diagnostics]
REFUSALS = {
    ("noise", diagnostics): "the events do not settle the state",
    ("random affect", diagnostics): "the events do not settle the state",
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_crossing(kind, operation, tmp_path):
    name, kind = kind
    if words := REFUSALS.get((name, operation)):
        with pytest.raises(jk.ModelError, match=words):
            operation(kind, tmp_path)
    elif (found := operation(kind, tmp_path)) is not None:
        assert_mean(np.reshape(found, (len(found), -1)).sum(axis=1), 4 * kind.gain)
