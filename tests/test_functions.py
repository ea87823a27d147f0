"""Users' functions: each of the three ways gives Python's answer, and nothing freezes silently."""

import functools
import math
import pickle
import random
import time
from dataclasses import dataclass
from math import exp

import numba
import numpy as np
import pytest
from scipy import special, stats

import jumpkit as jk
from jumpkit._compiler.program.program import compile_problem
from jumpkit._native.cache import ledger
from jumpkit.testing import assert_law, assert_mean

TABLE = np.array([3.0, 1.0, 2.0])
SCALE = 2.0
U0 = {"x": 0.7, "n": 2, "y": [0.5, -1.5, 2.0], "m": [[1.0, 2.0], [3.0, 4.0]]}
PARAMS = {"k": 1.5, "size": 3, "index": [2, 0]}


def ways(problem):
    return [each.way for each in compile_problem(problem).translator.translations]


def counter(rate, affect=None, **more):
    return jk.JumpProblem([jk.Jump(rate, affect or {"X": 1}, **more)], {"X": 0}, (0, 5))


def branches(u, p, t):
    if u.x > t:
        return 1.0 if u.n == 2 and t > 0.2 else math.log(u.x - t + 1, 2)
    return -1 if 1 < t <= 1.5 or not u.n else sum(k * u.x for k in range(4))


def fills_an_array(u, p, t):
    z = np.zeros(3)
    z[0], z[1:] = t, u.y[1:] * 2
    return np.exp(z) @ TABLE + np.roll(z, 1)[0] + u.m.sum(axis=0)[1] + np.where(z > 1, z, 0).max()


@dataclass
class Hill:
    half: float

    def __call__(self, u, p, t):
        return self.shape(t) + math.sin(t)

    def shape(self, x):
        return x**2.5 / (self.half**2.5 + x**2.5)


@numba.njit
def jitted(x):
    return math.cos(x)


def loops(u, p, t):
    total = 0.0
    for k in range(p.size):
        total += u.y[k] * t + TABLE[int(u.n)] * u["y"][p.index[1]]
    return total


def counts_up(u, p, t):
    total = 0.0
    for k in range(int(u.n + t)):
        total += TABLE[k % 3] * u["y"][p.index[1]] * (k + 1) ** -2
    return total


def catches(u, p, t):
    try:
        return 1 / float(t - 1)
    except ZeroDivisionError:
        return 7.0


FUNCTIONS = [
    (branches, "traced"),
    (fills_an_array, "traced"),
    (Hill(0.8), "traced"),
    (functools.partial(lambda u, p, t, c: c * t, c=3), "traced"),
    (lambda u, p, t, k=4: max(t, u.x, 1) - min([t, p["k"]]) + abs(-t) ** k + exp(t), "traced"),
    (lambda u, p, t: t % 0.3 + t // 0.3 + int(t) + float(t > 1) + round(t) + jitted(t), "traced"),
    (
        lambda u, p, t: np.sum(u.y**2) + np.dot(u.y, u.y) + (u.m @ u.y[:2])[1] + np.mean(u.y),
        "traced",
    ),
    (
        lambda u, p, t: np.interp(t, [0.3, 1, 1.7], TABLE) + np.clip(t, 0.5, 1) + special.expit(t),
        "traced",
    ),
    (lambda u, p, t: np.sum([t, u.x]) + np.array([t, 1]).prod() + (u.y > t).sum(), "traced"),
    (loops, "traced"),
    (counts_up, "Numba"),
    (lambda u, p, t: special.j0(t) * u.y[p.index[0]], "Python"),
    (catches, "Python"),
]


@pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
@pytest.mark.parametrize(("function", "way"), FUNCTIONS)
def test_a_function_gives_what_python_gives(function, way):
    problem = jk.JumpProblem([], U0, (0, 2), PARAMS, observables={"f": function})
    sol = jk.solve(problem, saveat=0.125)

    class Names(dict):
        __getattr__ = dict.__getitem__

    expected = [function(Names(problem.u0), Names(problem.params), t) for t in sol.t.tolist()]
    np.testing.assert_allclose(sol["f"], expected, rtol=1e-13)
    np.testing.assert_allclose(jk.solve(problem)(sol.t)["f"], expected, rtol=1e-13)
    assert ways(problem) == [way]


@pytest.mark.parametrize(
    "formula",
    [
        lambda v, k: 0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)),
        lambda v, k: (-4 - 0.1 * v) / (np.exp(-4 - 0.1 * v) - 1),
        lambda v, k: -0.1 * (40 + v) / math.expm1((-40 - v) / 10),
        lambda v, k: k * (v + 40) / (100 * (1 - np.exp(-(v + 40) / k))),
    ],
)
def test_hodgkin_huxley_rates_are_bounded_through_their_singularity(formula):
    rate = jk.Jump(lambda u, p, t: 3 * formula(u.v, p.k), {"X": 1})
    problem = jk.JumpProblem(
        [rate], {"X": 0, "v": -42}, (0, 4), {"k": 10}, flow=lambda u, p, t: {"v": 1}
    )
    mean = 12 * np.mean([formula(v, 10) for v in np.linspace(-42, -38, 2001)[1::2]])
    assert_law(jk.ensemble(problem, 2000, "coevolve", seed=1)["X"][:, -1], stats.poisson(mean))


def test_python_runs_with_one_warning_that_names_the_line():
    def bessel(u, p, t):
        return 1 + special.j0(t)

    with pytest.warns(jk.SlowFunctionWarning, match=r"bessel.*test_functions.py, line") as caught:
        runs = jk.ensemble(counter(bessel, upper=2), 300, seed=1)
    assert len(caught) == 1
    assert_mean(runs["X"][:, -1], 5 + special.itj0y0(5)[0])


def impure_functions():
    seen, generator, cell, total = [], np.random.default_rng(1), np.zeros(1), 0

    def rebinds(u, p, t):
        nonlocal total
        total += 1

    def stores(u, p, t):
        cell[0] = t

    def hidden(u, p, t):
        import random

        u.X += random.random() < 0.5

    class Log:
        def __call__(self, u, p, t):
            self.last = t

    return [
        (lambda u, p, t: seen.append(t), "history"),
        (rebinds, "history"),
        (stores, "history"),
        (Log(), "history"),
        (lambda u, p, t: np.random.normal(), "rng"),
        (lambda u, p, t: random.random(), "rng"),
        (lambda u, p, t: generator.normal(), "rng"),
        (lambda u, p, t: stats.bernoulli.rvs(0.5), "rng"),
        (hidden, "rng"),
        (lambda u, p, t: time.perf_counter(), "different answers"),
    ]


@pytest.mark.parametrize(("affect", "advice"), impure_functions())
def test_impure_functions_are_refused(affect, advice):
    with pytest.raises(jk.ModelError, match=advice):
        jk.solve(counter(1, affect))


def test_globals_are_read_when_the_problem_is_built(monkeypatch):
    def build():
        return jk.JumpProblem([], {}, (0, 1), observables={"f": lambda u, p, t: SCALE * TABLE[0]})

    before = build()
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert [jk.solve(each)["f"][0] for each in (before, build())] == [6, 15]


def test_a_false_declaration_is_refused():
    problem = jk.JumpProblem([jk.ConstantRateJump(lambda u, p, t: t, {"X": 1})], {"X": 0}, (0, 1))
    with pytest.raises(jk.ModelError, match="declared constant"):
        jk.solve(problem)


def test_new_values_compile_nothing_and_problems_pickle():
    rate = jk.Jump(lambda u, p, t: p.k * Hill(1.0).half * (1 + np.sin(t)), {"X": 1})
    problem = jk.JumpProblem([rate, jk.Jump(Hill(2.0), {"X": -1})], {"X": 0}, (0, 3), {"k": 1})
    first = jk.solve(problem, seed=1).events.time
    compilations = ledger.count
    jk.solve(problem.replace(params={"k": 2.5}, u0={"X": 3}, tspan=(1, 2)))
    assert ledger.count == compilations
    assert np.array_equal(jk.solve(pickle.loads(pickle.dumps(problem)), seed=1).events.time, first)


def test_derived_values_follow_replace_and_callbacks():
    def warm(u, p, t):
        p.k = 5

    problem = jk.JumpProblem(
        [],
        {"x": jk.Derived(lambda p: p.square + 1)},
        (0, 2),
        {
            "square": jk.Derived(lambda p: p.double**2),
            "double": jk.Derived(lambda p: 2 * p.k),
            "k": 1,
        },
        callbacks=[jk.At(1, warm)],
        observables={"seen": lambda u, p, t: p.square},
    )
    sol = jk.solve(problem.replace(params={"k": 2}), saveat=[0, 2])
    assert (sol["x"].tolist(), sol["seen"].tolist()) == ([17, 17], [16, 100])


@pytest.mark.parametrize(("size", "way"), [(5, "traced"), (200_000, "traced")])
def test_a_ring_of_any_size_is_traced(size, way):
    def hop(i, u, p, t):
        u.x[i] -= 1
        u.x[(i + 1) % size] += 1

    family = jk.JumpFamily(size, lambda i, u, p, t: (2.0 if i % 2 else 1.0) * u.x[i], hop)
    problem = jk.JumpProblem([family], {"x": np.eye(1, size)[0]}, (0, 300))
    sol = jk.solve(problem, "nrm", seed=1)
    assert ways(problem) == [way] * 2
    assert np.array_equal(sol.events.jump, np.arange(len(sol.events)) % size)
    assert sol(300)["x"].argmax() == len(sol.events) % size


def test_an_error_in_compiled_code_is_reported_with_its_line():
    problem = counter(lambda u, p, t: TABLE[int(u.X)], upper=3).replace(tspan=(0, 100))
    with pytest.raises(jk.SimulationError, match=r"line \d+\): IndexError") as caught:
        jk.solve(problem, seed=1)
    assert caught.value.solution["X"][-1] == 3


DRAWS = [
    (lambda rng: rng.random(), stats.uniform()),
    (lambda rng: rng.normal(1, scale=2), stats.norm(1, 2)),
    (lambda rng: rng.exponential(3), stats.expon(scale=3)),
    (lambda rng: rng.gamma(0.4, 2), stats.gamma(0.4, scale=2)),
    (lambda rng: rng.gamma(7), stats.gamma(7)),
    (lambda rng: rng.beta(0.5, 3), stats.beta(0.5, 3)),
    (lambda rng: rng.lognormal(0, 0.5), stats.lognorm(0.5)),
    (lambda rng: rng.laplace(1, 2), stats.laplace(1, 2)),
    (lambda rng: rng.pareto(5), stats.lomax(5)),
    (lambda rng: rng.weibull(2), stats.weibull_min(2)),
    (lambda rng: rng.poisson(3), stats.poisson(3)),
    (lambda rng: rng.poisson(12.5), stats.poisson(12.5)),
    (lambda rng: rng.poisson(1e6), stats.poisson(1e6)),
    (lambda rng: rng.binomial(1000, 0.3), stats.binom(1000, 0.3)),
    (lambda rng: rng.integers(-2, 5), stats.randint(-2, 5)),
    (lambda rng: rng.choice([1, 5, 6], p=[0.2, 0.5, 0.3]), {1: 0.2, 5: 0.5, 6: 0.3}),
    (lambda rng: rng.choice(3, p=np.array([1, 0, 3]) / 4), {0: 0.25, 2: 0.75}),
    (lambda rng: TABLE[rng.integers(1, 2, endpoint=True)], {1: 0.5, 2: 0.5}),
    (
        lambda rng: rng.choice(3, 2, replace=False) @ [3, 1],
        dict.fromkeys((1, 2, 3, 5, 6, 7), 1 / 6),
    ),
    (lambda rng: rng.standard_gamma(2.0, 3).sum(), stats.gamma(6)),
    (lambda rng: rng.poisson(TABLE).sum(), stats.poisson(6)),
    (lambda rng: (rng.normal(size=3) ** 2).sum(), stats.chi2(3)),
    (lambda rng: rng.normal() if rng.random() < 0.3 else -rng.normal(), stats.norm()),
]


@pytest.mark.parametrize(("draw", "law"), DRAWS)
def test_draws_follow_their_laws(draw, law):
    problem = counter(40_000, lambda u, p, t, rng: draw(rng))
    assert_law(jk.solve(problem, "direct", seed=1).events.mark, law)
    assert ways(problem) == ["traced"]
