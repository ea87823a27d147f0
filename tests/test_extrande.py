"""Thinning in lanes: the law, and that lanes change no path."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import jumpkit as jk
from jumpkit._engine import workspace
from jumpkit_ssa import Extrande

HOURS = np.array([0.0, 3.0, 9.0, 1.0, 0.0, 6.0, 2.0, 2.0, 8.0, 0.5])
INPUTS = {
    "season": lambda t: 4 + 4 * np.sin(2 * t),
    "cosine and tanh": lambda t: 3 + np.cos(3 * t) + 2 * np.tanh(t - 4),
    "table": lambda t: HOURS[int(t)],
    "interpolated": lambda t: np.interp(t, np.arange(10), HOURS),
    "pulse": lambda t: 400 * np.exp(-(((t - 6) / 0.01) ** 2)),
    "switch": lambda t: 9.0 if 2 < t < 2.5 else 0.0,
    "growth": lambda t: np.exp(6 * (t - 9.3)),
    "clipped": lambda t: max(0.0, 5 * np.sin(t)),
}


def immigration(name, **more):
    arrival = jk.Jump(lambda u, p, t: p.k * INPUTS[name](t), {"X": 1})
    return jk.JumpProblem(
        [arrival, jk.MassActionJump("X -> 0", 0.3)], {"X": 0}, (0, 10), {"k": 1.0}, **more
    )


def switch(a=-1.0, **more):
    def burst(u, p, t):
        u.x += 0.5 * np.sin(t) ** 2

    jumps = [
        jk.Jump(lambda u, p, t: 2 * (1 - u.on), {"on": 1, "age": 0.25}),
        jk.Jump(lambda u, p, t: u.on * (1 + np.tanh(u.x) + 0.1 * u.age), {"on": -1}),
        jk.Jump(0.5, burst),
    ]
    flow = lambda u, p, t: {"x": p.a * u.x + u.on, "age": 1.0}  # noqa: E731
    return jk.JumpProblem(
        jumps, {"on": 0, "x": 0.0, "age": 0.0}, (0, 10), {"a": a}, flow=flow, **more
    )


def renewal():
    def restart(u, p, t):
        u.last, u.N = t, u.N + 1

    jump = jk.Jump(lambda u, p, t: 3 * (t - u.last) ** 2, restart)
    return jk.JumpProblem([jump], {"last": 0.0, "N": 0}, (0, 10))


def dose(u, p, t):
    u.x += 2
    p.a *= 2


def double(u, p, t):
    p.k *= 2


def rota(**more):
    jumps = [jk.Jump(lambda u, p, t: p.k[int(t)], {"X": 1}), jk.MassActionJump("X -> 0", 0.3)]
    return jk.JumpProblem(jumps, {"X": 0}, (0, 10), {"k": HOURS}, **more)


MODELS = {name: lambda name=name: immigration(name) for name in INPUTS} | {
    "leak": switch,
    "slow leak": lambda: switch(-1e-9),
    "no leak": lambda: switch(0.0),
    "unstable": lambda: switch(0.7),
    "dosed": lambda: switch(callbacks=[jk.At([0, 2.5, 10], dose)]),
    "observed": lambda: switch(observables={"y": lambda u, p, t: u.x * t}),
    "stopped": lambda: immigration("season", callbacks=[jk.StopWhen(lambda u, p, t: u.X > 14)]),
    "doubled": lambda: immigration("table", callbacks=[jk.At(4.5, double)]),
    "renewal": renewal,
    "a table in the parameters": rota,
    "a table that a callback changes": lambda: rota(callbacks=[jk.At(4.5, double)]),
}


@pytest.mark.parametrize("name", MODELS)
def test_lanes_take_the_paths_and_change_none(name, monkeypatch):
    problem, options = MODELS[name](), {"seed": 3, "saveat": 1.25, "workers": 1}
    stepped = jk.ensemble(problem, 40, Extrande(lockstep=False), **options)
    monkeypatch.setattr(workspace.Workspace, "borrow", None)
    for n in (40, 7, 2):
        lanes = jk.ensemble(problem, n, **options)
        assert lanes.aggregator == "extrande"
        for variable in problem.u0:
            np.testing.assert_array_equal(lanes[variable], stepped[variable][:n])
    whole = jk.ensemble(problem, 40, **options).stats
    assert (whole.events, whole.rejections) == (stepped.stats.events, stepped.stats.rejections)


@pytest.mark.parametrize("name", INPUTS)
def test_immigration_with_death_is_poisson(name):
    def survivors(t):
        return INPUTS[name](t) * np.exp(-0.3 * (10 - t))

    corners = [*range(1, 10), 2.5, 5.95, 6.05]
    mean, n = integrate.quad(survivors, 0, 10, points=corners, limit=500)[0], 40_000
    counts = jk.ensemble(immigration(name), n, seed=1, saveat=[10])["X"][:, 0]
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean / n)
    assert abs(counts.var() - mean) < 4 * np.sqrt((mean + 2 * mean**2) / n)


@pytest.mark.parametrize("name", ["leak", "no leak", "unstable", "dosed", "renewal"])
def test_the_law_is_that_of_inversion(name):
    problem = MODELS[name]()
    ours = jk.ensemble(problem, 40_000, seed=1, saveat=[10])
    theirs = jk.ensemble(problem, 8000, "inverse", solver="tsit5", seed=2, saveat=[10])
    for variable in problem.u0:
        a, b = ours[variable][:, 0], theirs[variable][:, 0]
        assert stats.ttest_ind(a, b, equal_var=False).pvalue > 1e-4


def test_each_swept_path_has_its_own_season():
    k = np.repeat([0.0, 1.0, 5.0], 4000)
    counts = jk.ensemble(immigration("switch"), len(k), seed=1, saveat=[2.5], sweep={"k": k})["X"]
    means = np.array([0, 1, 5]) * 30 * (1 - np.exp(-0.15))
    assert (abs(counts.reshape(3, -1).mean(axis=1) - means) <= 4 * np.sqrt(means / 4000)).all()


def test_each_swept_path_has_its_own_table():
    tables = np.repeat([HOURS, HOURS[::-1]], 4000, axis=0)
    runs = jk.ensemble(rota(), len(tables), seed=1, saveat=[1], sweep={"k": tables})
    mean = 0.5 * (1 - np.exp(-0.3)) / 0.3
    assert runs.aggregator == "extrande"
    assert not runs["X"][:4000].any()
    assert abs(runs["X"][4000:].mean() - mean) < 4 * np.sqrt(mean / 4000)


def test_a_pole_is_left_to_the_stepper():
    problem = jk.JumpProblem([jk.Jump(lambda u, p, t: t**-0.5, {"N": 1})], {"N": 0}, (0, 4))
    counts = jk.ensemble(problem, 4000, seed=1, saveat=[4])["N"]
    assert abs(counts.mean() - 4) < 4 * np.sqrt(4 / 4000)


@pytest.mark.parametrize(
    "rate",
    [
        lambda u, p, t: 1e-6 * (8 - t),
        lambda u, p, t: HOURS[int(t) + 1],
        lambda u, p, t: np.array([3.0, np.nan, 3.0])[int(t / 3.4)],
    ],
    ids=["a small rate that turns negative", "a table that runs out", "a table with a gap"],
)
def test_no_lane_hides_a_bad_rate(rate):
    problem = jk.JumpProblem([jk.Jump(rate, {"N": 1})], {"N": 0}, (0, 10))
    with pytest.raises(jk.SimulationError):
        jk.ensemble(problem, 20, seed=1, saveat=[10])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: special.gammaincc(2.5, x),
        lambda x: special.betainc(2.0, 3.0, x / (1 + x)),
        lambda x: np.arctan2(1.0, x),
        lambda x: np.hypot(0.3, x),
        lambda x: 0.5**x,
        lambda x: 7.0 % (1 + x),
    ],
)
def test_lanes_call_a_function_whose_first_argument_is_a_number(function):
    jump = jk.Jump(lambda u, p, t: function(t + 0.1 * u.n), {"n": 1})
    problem = jk.JumpProblem(jump, {"n": 0}, (0, 3))
    lanes, alone = (
        jk.ensemble(problem, 64, Extrande(x), seed=1, saveat=[3]) for x in (True, False)
    )
    assert alone["n"].any()
    np.testing.assert_array_equal(lanes["n"], alone["n"])
