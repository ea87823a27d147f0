"""What depends on what: graphs, computed indices, parameters as indices, and the other tiers."""

import itertools
import pickle

import networkx as nx
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, special, stats

import jumpkit as jk
from jumpkit._native.cache import ledger
from jumpkit.plugin import compile_problem
from jumpkit.testing import assert_law, assert_mean
from tiers import after, in_python, only, rates, ways

pytestmark = pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
EXACT = ["auto", "direct", "sorting_direct", "nrm", "direct_cr", "rssa", "rssa_cr", "coevolve"]
KITE = nx.Graph([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4)])


def flip(i, u, p, t):
    u.x[i] = 1 - u.x[i]


def epidemic(graph, start):
    def rate(i, u, p, t):
        return 1.0 if u.x[i] else p.beta * sum(u.x[j] for j in p.graph[i])

    jumps = [jk.JumpFamily(len(graph), rate, flip)]
    return jk.JumpProblem(jumps, {"x": start}, (0, 2), {"beta": 1.5, "graph": graph})


def master_equation(graph, start):
    states, generator = list(itertools.product((0, 1), repeat=5)), np.zeros((32, 32))
    for (k, x), i in itertools.product(enumerate(states), range(5)):
        generator[k, k ^ 16 >> i] = 1.0 if x[i] else 1.5 * sum(x[j] for j in graph[i])
    generator -= np.diag(generator.sum(axis=1))
    return dict(enumerate(linalg.expm(2 * generator)[states.index(start)]))


@pytest.mark.parametrize("aggregator", EXACT)
def test_an_epidemic_on_a_graph_follows_the_master_equation(aggregator):
    start, problem = (1, 0, 0, 0, 1), epidemic(KITE, (1, 0, 0, 0, 1))
    for graph in (KITE, nx.star_graph(4)):
        runs = jk.ensemble(problem.replace(params={"graph": graph}), 6000, aggregator, seed=1)
        assert_law(runs["x"][:, -1] @ [16, 8, 4, 2, 1], master_equation(graph, start))


def test_a_graph_with_hubs_has_exact_dependencies_and_few_bodies():
    graph = nx.barabasi_albert_graph(6000, 2, seed=1)
    program = compile_problem(epidemic(graph, np.zeros(6000)))
    assert program.dependencies.degrees().tolist() == [1 + graph.degree[k] for k in range(6000)]
    assert len(program.rates.pieces) < 30


def scatter(u, p, t, rng):
    u.x[rng.integers(50)] += 1


@pytest.mark.parametrize("way", ["traced", "Numba", "Python"])
@pytest.mark.parametrize("aggregator", ["nrm", "direct_cr", "rssa", "coevolve", "tau_leaping"])
def test_an_affect_at_a_computed_index_refreshes_its_readers_alone(way, aggregator):
    jumps = [jk.Jump(100, scatter), jk.JumpFamily(50, lambda i, u, p, t: u.x[i], {"x": -1})]
    problem = jk.JumpProblem(jumps, {"x": np.zeros(50)}, (0, 10))
    with only(way):
        assert ways(problem)[-1].startswith(way)
    if way == "traced":
        assert compile_problem(problem).mean_degree < 2
    assert_law(jk.ensemble(problem, 20, aggregator, seed=1)["x"][:, -1].ravel(), stats.poisson(2))
    grid = jk.solve(problem, aggregator, seed=1, saveat=0.5)
    assert np.array_equal(jk.solve(problem, aggregator, seed=1)(grid.t)["x"], grid["x"])


def test_a_delayed_affect_at_a_computed_index_is_seen():
    jumps = [
        jk.Jump(100, scatter, delay=1),
        jk.JumpFamily(50, lambda i, u, p, t: u.x[i], {"x": -1}),
    ]
    runs = jk.ensemble(jk.JumpProblem(jumps, {"x": np.zeros(50)}, (0, 12)), 40, "nrm", seed=1)
    assert_law(runs["x"][:, -1].ravel(), stats.poisson(2))


def test_a_count_at_a_computed_index_is_checked():
    def take(u, p, t, rng):
        u.x[rng.integers(1000)] -= 1

    problem = jk.JumpProblem([jk.Jump(5, take)], {"x": np.zeros(1000)}, (0, 9), counts="x")
    with pytest.raises(jk.CountError) as caught:
        jk.solve(problem, seed=1)
    assert caught.value.time < 9


@pytest.mark.parametrize("way", ["traced", "Numba", "Python"])
def test_integer_and_boolean_parameters_keep_their_meaning(way):
    def rate(u, p, t):
        return p.w[p.j] * p.c + u.x[p.j] + (10 if p.on else 0) + p.c**-p.j

    params = {"w": [1, 2], "j": 0, "c": 2, "on": True}
    problem = jk.JumpProblem([jk.Jump(rate, {})], {"x": [0, 100]}, (0, 50), params)
    changes = [{}, {"w": [0.5, 1]}, {"j": 1.0}, {"c": 0.5, "on": 0}, {}]
    with only(way):
        found = [rates(problem.replace(params=each), {}, 0)[0] for each in changes]
        runs = jk.ensemble(problem, 4, seed=1, sweep={"j": [0, 1, 0, 1]}, events=True)
    assert found == [13, 12, 114.5, 1.5, 13]
    for path, mean in zip(runs, [650, 5725] * 2, strict=True):
        assert abs(len(path.events) - mean) < 4 * mean**0.5
    assert problem.replace(params={"on": 0}).params["on"] is False


def test_new_tables_and_weights_compile_nothing_but_new_edges_do():
    def rate(i, u, p, t):
        return p.w[i] @ u.x + p.table[int(t)]

    weights, x = np.eye(20, k=1), np.arange(20.0)
    params = {"w": weights, "table": np.zeros(9)}
    problem = jk.JumpProblem([jk.JumpFamily(20, rate, {})], {"x": x}, (0, 9), params)
    assert np.array_equal(rates(problem, {}, 3), weights @ x)
    compilations, heavier = ledger.count, {"w": 3 * weights, "table": np.arange(9)}
    assert np.array_equal(rates(problem.replace(params=heavier), {}, 3), 3 * weights @ x + 3)
    assert ledger.count == compilations
    assert np.array_equal(rates(problem.replace(params={"w": weights.T}), {}, 3), weights.T @ x)


def test_an_index_that_a_callback_changes_is_not_compiled_in():
    def switch(u, p, t):
        p.j = 5

    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: u.x[p.j], {"n": 1})],
        {"x": np.arange(6), "n": 0, "q": 0.0},
        (0, 2),
        {"j": 0},
        flow=lambda u, p, t: {"q": u.x[p.j]},
        callbacks=[jk.At(1, switch)],
    )
    runs = jk.ensemble(problem, 1000, seed=1)
    assert_law(runs["n"][:, -1], stats.poisson(5))
    np.testing.assert_allclose(runs["q"][:, -1], 5)


def test_an_object_in_params_is_copied_replaced_pickled_and_derived_from():
    curve = interpolate.CubicSpline([0, 1, 2], [1, 1, 1])
    params = {"curve": curve, "peak": jk.Derived(lambda p: float(p.curve(1)))}
    observed = {"f": lambda u, p, t: p.curve(t) + p.peak}
    problem = jk.JumpProblem([], {}, (0, 1), params, observables=observed)
    curve.c[-1] = 5
    others = problem.replace(params={"curve": curve}), pickle.loads(pickle.dumps(problem))
    assert [jk.solve(each)["f"][0] for each in (problem, *others, problem.extend())] == [
        2,
        10,
        2,
        2,
    ]


def bessel(u, p, t):
    return 3 * special.j0(u.level)


@pytest.mark.parametrize(
    ("rate", "varies"),
    [
        (bessel, False),
        (lambda u, p, t: bessel(u, p, t), False),
        (lambda u, p, t: 3 * special.j0(u["level"] * t), True),
        (lambda u, p, t: 3 * special.j0(u.v), True),
        (lambda u, p, t: 3 * special.j0(getattr(u, "LEVEL".lower())), True),
    ],
)
def test_an_untraced_rate_is_constant_unless_it_names_the_time_or_the_flow(rate, varies):
    jumps = [jk.Jump(rate, {"n": 1}), jk.Jump(1.0, {"other": 1})]
    state = {"level": 0, "v": 0.0, "n": 0, "other": 0}
    problem = jk.JumpProblem(jumps, state, (0, 1), flow=lambda u, p, t: {"v": 0.0})
    assert compile_problem(problem).rates.varying[0] == varies
    if not varies:
        assert compile_problem(problem).dependencies.degrees().tolist() == [1, 1]
        assert_mean(jk.ensemble(problem, 1000, seed=1)["n"][:, -1], 3)


@numba.vectorize(["float64(float64)"])
def square(x):
    return x + 1


def bare_except(u, p, t):
    try:
        return [1.0, 2.0][int(u.n)]
    except:  # noqa: E722
        return 7.0


def power_law(u, p, t):
    total = 0.0
    for j in range(2, int(u.n)):
        total += j**-2
    return total


def factorial(u, p, t):
    product = 1
    for j in range(1, 5 * int(u.n) + 1):
        product *= j
    return product / 1e25


LEFT, RIGHT, SERIES = [[0], [1]], [[2], [2]], pd.Series([0.5, 1.5])


def joined_lists(u, p, t):
    total = 0.0
    for _ in range(int(u.n)):
        for j in LEFT[0] + RIGHT[0]:
            total += u.x[j]
    return total


@pytest.mark.parametrize("way", ["traced", "Numba"])
@pytest.mark.parametrize(
    ("rate", "value"),
    [
        (lambda u, p, t: square(u.n), 6),
        (bare_except, 7),
        (lambda u, p, t: SERIES.get(u.n - 4, 0.0) + (u.n in KITE), 1.5),
        (lambda u, p, t: 1.0 * ((u.x[0] > 0) + (u.x[2] > 0)), 1),
        (lambda u, p, t: 3.0 if type(u.n) is np.float64 else 1.0, 3),
        (power_law, 1 / 4 + 1 / 9 + 1 / 16),
        (joined_lists, 20),
    ],
)
def test_each_tier_means_what_python_means_or_passes_the_function_on(rate, value, way):
    problem = jk.JumpProblem([jk.Jump(rate, {})], {"n": 5, "x": [1, -2, 3]}, (0, 1))
    with only(way):
        assert rates(problem, {}, 0) == pytest.approx([value])


def test_an_integer_that_numba_cannot_hold_goes_to_python_or_is_an_error():
    problem = jk.JumpProblem([jk.Jump(factorial, {})], {"n": 5}, (0, 1))
    assert rates(problem, {}, 0) == pytest.approx([1.5511210043])
    growing = jk.JumpProblem([jk.Jump(factorial, {}), jk.Jump(9, {"n": 1})], {"n": 1}, (0, 9))
    with pytest.raises(jk.SimulationError, match=r"2\*\*63"):
        jk.solve(growing, seed=1)


def overlapping(u, p, t):
    u.m -= u.m[0]


def past_the_end(u, p, t):
    u.m.flat[int(u.m[1, 0])] = 9


@pytest.mark.parametrize("way", ["traced", "Numba"])
def test_arrays_behave_as_in_numpy(way):
    def mutate(u, p, t, rng):
        u.m = rng.normal(0 * u.m, 1.0)

    jumps = [jk.Jump(1, affect) for affect in (overlapping, past_the_end, mutate)]
    problem = jk.JumpProblem(jumps, {"m": [[1, 2], [5, 7]], "next": [0, 0]}, (0, 1))
    with only(way):
        assert ways(problem)[0].startswith(way)
    assert after(problem, 0, {}, 0)["m"].tolist() == [[0, 0], [4, 5]]
    assert after(problem, 1, {}, 0) is None
    assert len(set(after(problem, 2, {}, 0)["m"].flat)) == 4


def test_numba_takes_a_flow_by_element():
    def flow(u, p, t):
        return {"x[0]": -2.0 * u.x[0], "x[2]": 1.0}

    problem = jk.JumpProblem([], {"x": np.ones(3)}, (0, 1), flow=flow)
    with only("Numba"):
        assert ways(problem)[0].startswith("Numba")
    np.testing.assert_allclose(jk.solve(problem)["x"][-1], [np.exp(-2), 1, 2], 1e-6)


def test_a_graph_that_differs_from_python_is_not_used(monkeypatch):
    from jumpkit._compiler.tracing.library import formulas

    monkeypatch.setitem(formulas.NUMPY, "hypot", lambda a, b: a + b)
    problem = jk.JumpProblem([jk.Jump(lambda u, p, t: np.hypot(u.a, 4), {})], {"a": 3}, (0, 1))
    assert "gives 7 where Python gives 5" in ways(problem)[0]
    assert rates(problem, {}, 0).tolist() == [5]


def rebinds(u, p, t):
    count = u.n
    count += 1


@pytest.mark.parametrize("affect", [rebinds, lambda u, p, t: u.n + 1])
def test_an_affect_that_changes_nothing_is_a_slip(affect):
    with pytest.warns(jk.JumpkitWarning, match="changes nothing"):
        jk.solve(jk.JumpProblem([jk.Jump(1, affect)], {"n": 0}, (0, 1)))
    jk.solve(jk.JumpProblem([jk.Jump(1, lambda u, p, t: None)], {"n": 0}, (0, 1)))


def test_a_failed_assertion_ends_the_run_with_its_message():
    def grow(u, p, t):
        if u.n >= 3:
            raise ValueError(f"full at {u.n:.0f}")
        u.n += 1

    problem = jk.JumpProblem([jk.Jump(1, grow)], {"n": 0}, (0, 99))
    assert ways(problem) == ["traced"]
    with pytest.raises(jk.SimulationError, match=r"line \d+\): ValueError: full at 3"):
        jk.ensemble(problem, 20, seed=1)


def test_explain_says_what_is_read(capsys):
    def rate(i, u, p, t):
        return u.x[p.ring[i]]

    jumps = [jk.JumpFamily(50, rate, flip), jk.Jump(bessel, scatter)]
    state, params = {"x": np.zeros(50), "level": 0}, {"ring": np.roll(np.arange(50), 1)}
    report = jk.JumpProblem(jumps, state, (0, 1), params).explain()
    assert "reads x; changes x; disturbs up to 2 rates" in report
    assert "is constant between events; may read level; changes x at a computed index" in report
    assert "j0 is not in the table of operations" in report
    assert "Compiled in, so that changing them compiles again: ring" in report


WEIGHTS = np.random.default_rng(1).normal(size=(40, 40))
WEIGHTS[np.random.default_rng(2).random((40, 40)) > 0.1] = 0.0


def kick_then_reset(i, u, p, t):
    u.v += WEIGHTS[:, i]
    u.v[i] = 0.0


def reset_then_kick(i, u, p, t):
    u.v[i] = -1.0
    u.v += p.w[:, i] * u.last
    u.last = u.v[i] + u.v[(i + 1) % 40]


def reset_undone(i, u, p, t):
    old = u.v.copy()
    u.v[i] = 7.0
    u.v[:] = old - WEIGHTS[i]


def kick_if_awake(i, u, p, t):
    if u.v[i] > 0:
        u.v[i] = 0.0
        for j in range(40):
            if WEIGHTS[j, i]:
                u.v[j] += WEIGHTS[j, i]


@pytest.mark.parametrize("affect", [kick_then_reset, reset_then_kick, reset_undone, kick_if_awake])
def test_a_spike_through_a_dense_matrix_writes_only_to_the_neighbours(affect):
    state = {"v": np.random.default_rng(3).normal(size=40), "last": 2.0}
    family = jk.JumpFamily(40, lambda i, u, p, t: np.exp(u.v[i]), affect)
    first = jk.JumpProblem([family], state, (0, 1), {"w": WEIGHTS})
    with only("traced"):
        assert ways(first) == ["traced", "traced"]
        assert compile_problem(first).dependencies.degrees().mean() < 7
        for w in (WEIGHTS, WEIGHTS.T):
            for i in range(40):
                found = after(first.replace(params={"w": w}), i, state, 0.0)
                for name, expected in in_python(affect, state, {"w": w}, 0.0, i)[1].items():
                    np.testing.assert_allclose(found[name], expected)


def test_extend_keeps_a_declared_graph():
    family = jk.JumpFamily(9, lambda i, u, p, t: float(str(1 + u.x[i])), {"x": 1}, constant=True)
    plain = jk.JumpProblem(family, {"x": np.zeros(9)}, (0, 1), dependencies=[[k] for k in range(9)])
    with pytest.warns(jk.SlowFunctionWarning):
        program = jk.plugin.compile_problem(plain.extend(observables={"y": lambda u, p, t: t}))
    assert program.dependencies.degrees().max() == 1
